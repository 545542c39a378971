//! Buckets that refuse, fail or lack something, behind a proxy that makes them so.

use drover_integration_tests::{Cluster, s3::S3, s3_proxy::S3Proxy, trees::noise};

#[test]
fn a_server_that_checks_signatures_takes_every_kind_of_request() {
    let s3 = S3::signed();
    let proxy = S3Proxy::start(&s3);
    let cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add far {}", proxy.flags()));
    cluster.make_tree("tree", 5);
    cluster.write("tree/large + é", noise("large", 17 << 20));
    cluster.write("tree/odd 100%?#&=~*'<>.txt", "odd");
    cluster.ok("put tree s:tree --to far");
    cluster.assert_reads("s:tree", "tree");
    cluster.ok("check --deep");
    assert_eq!(s3.objects_and_uploads().0.len(), 7);
    cluster.ok("rm -r s:tree");
    cluster.settle();
    assert_eq!(s3.objects_and_uploads(), (vec![], vec![]));
}
