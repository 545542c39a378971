//! Holes are not read, sent or stored, and come back as holes.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
};

use drover_integration_tests::{
    Cluster,
    mirror::RUN,
    process::run,
    trees::{self, noise},
};

use super::{MIB, Watched, bytes_read_by};

const SIZE: u64 = 300 << 20;

/// It begins and ends with a hole, and has 2 MiB of data.
fn make_sparse(path: &Path) {
    trees::write(path, "");
    let file = File::options().write(true).open(path).unwrap();
    file.set_len(SIZE).unwrap();
    file.write_all_at(&noise("first", MIB), 5_000_000).unwrap();
    file.write_all_at(&noise("second", MIB), 200_000_001).unwrap();
}

#[track_caller]
fn assert_same_and_sparse(original: &Path, copy: &Path) {
    run(&format!("cmp {} {}", original.display(), copy.display()));
    let taken = fs::metadata(copy).unwrap().blocks() * 512;
    assert!(taken < 3 * MIB as u64, "{} takes {taken} bytes", copy.display());
}

#[test]
fn a_sparse_file_costs_only_its_data_whether_or_not_the_location_compresses() {
    let watched = Watched::start(Cluster::of(3));
    let cluster = &watched.cluster;
    cluster.ok("location set a2 --compression off");
    make_sparse(&cluster.path("sparse"));
    let traffic = watched.traffic_of_each(|cluster| {
        let read = bytes_read_by(cluster, "put sparse s:sparse --to a1 --copies 2 --on 'a1|a2' --wait");
        assert!(read < 16 * MIB, "{read} bytes were read");
        cluster.ok("rule add s:sparse --copies 3 --wait");
    });
    assert!(traffic.iter().sum::<usize>() < 8 * MIB, "{traffic:?}");
    for location in ["a1", "a2", "a3"] {
        assert!(trees::disk_usage(&cluster.store(location)) < 4 * MIB as u64, "{location}");
        assert!(watched.traffic(&format!("get s:sparse {location}.back --from {location}")) < 3 * MIB);
        assert_same_and_sparse(&cluster.path("sparse"), &cluster.path(&format!("{location}.back")));
    }
}

#[test]
fn a_mirror_keeps_holes() {
    let watched = Watched::start(Cluster::of(2));
    let cluster = &watched.cluster;
    make_sparse(&cluster.path("src/sparse"));
    cluster.add_mirror("");
    assert!(watched.traffic(RUN) < 4 * MIB);
    assert_same_and_sparse(&cluster.path("src/sparse"), &cluster.path("dst/sparse"));
}
