//! The `dir` driver's parts together, without a network.

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use drover_proto::v1::{ReceiveStepMessage, receive_step_message::Part};
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Streaming,
    codec::{Codec, EncodeBody},
};

use super::{chunks::Chunks, ledger::Ledger, manifest::Root, show, take::take, transfer};
use crate::{
    meter::{Progress, Throttle},
    volumes::line::Line,
};

fn snapshot(source: &Path, chunks: &Chunks, guid: u64) -> Root {
    Root { guid, pages: take(source, chunks, Vec::new(), &Progress::default()).unwrap().0, ..Root::default() }
}

fn describe(root: &Path) -> BTreeMap<Box<[u8]>, String> {
    let describe = |entry: drover_tree::Entry| {
        let path = root.join(std::str::from_utf8(&entry.path).unwrap());
        let meta = path.symlink_metadata().unwrap();
        let content = meta.is_file().then(|| fs::read(&path).unwrap());
        (entry.path, format!("{:?}", (meta.mode(), meta.modified().unwrap(), content, path.read_link().ok())))
    };
    show::scan(root).unwrap().entries.into_iter().map(describe).collect()
}

/// Many of these fail, as on a path below a file, and then change nothing.
fn change(root: &Path, rng: &mut StdRng) {
    let mut path = || -> PathBuf {
        let parts = (0..rng.random_range(1..4)).map(|_| ["a", "a.b", "b"][rng.random_range(0..3)]);
        root.join(parts.collect::<PathBuf>())
    };
    let (path, other) = (path(), path());
    let _ = match rng.random_range(0..8) {
        0 | 1 => fs::create_dir_all(path),
        2 => fs::write(path, rng.random::<u8>().to_string()),
        3 => symlink(root.join("nowhere/at all"), path),
        4 => fs::remove_dir_all(&path).or_else(|_| fs::remove_file(path)),
        5 => fs::rename(path, other),
        6 => fs::set_permissions(path, Permissions::from_mode(0o700 | rng.random_range(0..0o100))),
        _ => File::open(path)
            .and_then(|file| file.set_modified(UNIX_EPOCH + Duration::from_secs(rng.random_range(0..9)))),
    };
}

#[test]
fn after_any_changes_the_target_is_the_source_and_its_fingerprint_is_that_of_a_new_scan() {
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let [source, target, home] = ["source", "target", "home"].map(|name| dir.path().join(name));
    [&source, &home].iter().for_each(|dir| fs::create_dir(dir).unwrap());
    let (chunks, ledger) = (Chunks::open(&home).unwrap(), Ledger::open(&home.join("ledger")).unwrap());
    for guid in 1..=80 {
        (0..4).for_each(|_| change(&source, &mut rng));
        let root = snapshot(&source, &chunks, guid);
        ledger.update(Some(&root), |history| history.receiving = Some(guid)).unwrap();
        let fingerprint = show::show(&target, &ledger, &chunks, &root, &Progress::default()).unwrap();
        assert_eq!(describe(&target), describe(&source), "step {guid}");
        assert_eq!(fingerprint, show::fingerprint(&show::scan(&target).unwrap()), "step {guid}");
        let shown = (Some(guid), Vec::new(), fingerprint);
        ledger
            .update(None, |history| (history.shown, history.half_shown, history.fingerprint) = shown.clone())
            .unwrap();
    }
}

fn line(outgoing: mpsc::Sender<ReceiveStepMessage>, incoming: mpsc::Receiver<ReceiveStepMessage>) -> Line {
    let mut codec = tonic_prost::ProstCodec::<ReceiveStepMessage, ReceiveStepMessage>::new();
    let body =
        EncodeBody::new_client(codec.encoder(), futures::StreamExt::map(ReceiverStream::new(incoming), Ok), None, None);
    let [inbound, outbound] = [0; 2].map(|rate| Arc::new(Throttle::new(rate)));
    let incoming = Streaming::new_request(codec.decoder(), body, None, None);
    Line { outgoing, incoming, inbound, outbound, progress: Progress::default(), sent: 0 }
}

/// Fetches `root` until the answers end, and returns how many bytes are then stored.
async fn fetch(home: &Path, root: &Root, mut line: Line) -> u64 {
    fs::create_dir(home).unwrap();
    let chunks = Arc::new(Chunks::open(home).unwrap());
    let _ = transfer::fetch(&chunks, root, &mut line).await;
    let contents = super::manifest::contents(&chunks, &root.pages[0], &mut Default::default()).unwrap();
    contents.iter().filter(|chunk| chunks.has(chunk)).map(|chunk| u64::from(chunk.size)).sum()
}

#[tokio::test]
async fn answers_that_have_arrived_are_stored_although_the_sender_has_gone() {
    let (dir, mut content) = (tempfile::tempdir().unwrap(), vec![0; 24 << 20]);
    StdRng::seed_from_u64(2).fill_bytes(&mut content);
    let [source, home] = ["source", "home"].map(|name| dir.path().join(name));
    [&source, &home].iter().for_each(|dir| fs::create_dir(dir).unwrap());
    fs::write(source.join("large"), &content).unwrap();
    let chunks = Arc::new(Chunks::open(&home).unwrap());
    let root = snapshot(&source, &chunks, 1);

    // A whole transfer, whose answers are recorded on their way.
    let [(asks, asked), (answers, mut said), (relay, relayed), (replay, replayed)] = [99; 4].map(mpsc::channel);
    let (mut sender, mut receiver, whole) = (line(answers, asked), line(asks, relayed), dir.path().join("whole"));
    let serve = async {
        transfer::serve(chunks, root.clone(), &mut sender).await.unwrap();
        sender.end().await.unwrap();
        drop(sender);
    };
    let record = async {
        while let Some(message) = said.recv().await {
            relay.send(message.clone()).await.and(replay.send(message).await).unwrap();
        }
        drop(replay);
    };
    let receive = async {
        transfer::receive_root(&mut receiver).await.unwrap();
        fetch(&whole, &root, receiver).await
    };
    assert_eq!(tokio::join!(serve, record, receive).2, content.len() as u64);

    // The same answers are waiting, and no ask can be sent.
    let mut cut = line(mpsc::channel(1).0, replayed);
    assert!(matches!(cut.hear().await, Ok(Part::Data(_))));
    assert_eq!(fetch(&dir.path().join("cut"), &root, cut).await, content.len() as u64);
}
