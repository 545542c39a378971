//! The `dir` driver's parts together, without a network.

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use drover_proto::{
    Result,
    v1::{FileKind, ReceiveStepMessage, receive_step_message::Part},
};
use futures::StreamExt;
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::{
    chunks::Chunks,
    drift,
    ledger::Ledger,
    manifest::{self, Node, Recording, Root, Writer},
    materialize,
    take::{Basis, take},
    transfer,
};
use crate::{
    meter::{Bandwidth, Progress},
    volumes::stream::Stream,
};

fn snapshot(source: &Path, chunks: &Chunks, guid: u64) -> Root {
    snapshot_with(Recording::Plain, source, chunks, guid)
}

fn snapshot_with(recording: Recording, source: &Path, chunks: &Chunks, guid: u64) -> Root {
    let scan = drift::scan(source).unwrap();
    let taken = take(source, &scan, chunks, Basis { recording, ..Basis::default() }, &Progress::default()).unwrap();
    Root { guid, pages: taken.pages, ..Root::default() }
}

fn describe(root: &Path) -> BTreeMap<Box<[u8]>, String> {
    let describe = |entry: drover_tree::Entry| {
        let path = root.join(std::str::from_utf8(&entry.path).unwrap());
        let meta = path.symlink_metadata().unwrap();
        let content = meta.is_file().then(|| fs::read(&path).unwrap());
        (entry.path, format!("{:?}", (meta.mode(), meta.modified().unwrap(), content, path.read_link().ok())))
    };
    drift::scan(root).unwrap().entries.into_iter().map(describe).collect()
}

/// Many of these fail, as on a path below a file, and then change nothing.
fn change(root: &Path, rng: &mut StdRng) {
    let mut random_path = || -> PathBuf {
        let parts = (0..rng.random_range(1..4)).map(|_| ["a", "a.b", "b"][rng.random_range(0..3)]);
        root.join(parts.collect::<PathBuf>())
    };
    let path = random_path();
    let other = random_path();
    let _ = match rng.random_range(0..11) {
        0 | 1 => fs::create_dir_all(path),
        2 => fs::write(path, rng.random::<u8>().to_string()),
        3 => symlink(root.join("nowhere/at all"), path),
        4 => fs::remove_dir_all(&path).or_else(|_| fs::remove_file(path)),
        5 => fs::rename(path, other),
        6 => fs::set_permissions(path, Permissions::from_mode(0o700 | rng.random_range(0..0o100))),
        7 => fs::hard_link(path, other),
        8 => fs::write(root.join("linked"), rng.random::<u8>().to_string()),
        9 => fs::hard_link(root.join("linked"), path).and_then(|()| fs::hard_link(root.join("linked"), other)),
        _ => File::open(path)
            .and_then(|file| file.set_modified(UNIX_EPOCH + Duration::from_secs(rng.random_range(0..9)))),
    };
}

/// Both ends of a mirror, with one store.
struct Site {
    source: PathBuf,
    target: PathBuf,
    chunks: Chunks,
    ledger: Ledger,
    recording: Recording,
    _dir: tempfile::TempDir,
}

impl Site {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let [source, target, home] = ["source", "target", "home"].map(|name| dir.path().join(name));
        fs::create_dir(&source).unwrap();
        fs::create_dir(&home).unwrap();
        let chunks = Chunks::open(&home).unwrap();
        let ledger = Ledger::open(&home.join("ledger")).unwrap();
        Self { source, target, chunks, ledger, recording: Recording::Plain, _dir: dir }
    }

    fn snapshot(&self) -> Root {
        let root = snapshot_with(self.recording, &self.source, &self.chunks, rand::random());
        self.ledger.update(Some(&root), |history| history.receiving = Some(root.guid)).unwrap();
        root
    }

    /// Writes the files, and stops before the ledger hears of it.
    fn materialize(&self, root: &Root, progress: &Progress) -> Result<materialize::Materialized> {
        materialize::materialize(&self.target, &self.ledger, &self.chunks, root, progress)
    }

    fn step(&self, root: &Root, progress: &Progress) -> Result<Vec<u8>> {
        let materialized = self.materialize(root, progress)?;
        self.ledger.update(None, |history| materialized.record(root.guid, history))?;
        Ok(materialized.fingerprint)
    }
}

#[test]
fn after_any_changes_the_target_is_the_source_and_its_fingerprint_is_that_of_a_new_scan() {
    let mut site = Site::new();
    let mut rng = StdRng::seed_from_u64(1);
    let link_groups =
        |root| drift::scan(root).unwrap().entries.iter().map(|entry| entry.link_group).collect::<Vec<_>>();
    let source = site.source.clone();
    let target = site.target.clone();
    let mut steps_with_links = 0;
    for step in 0..160 {
        site.recording = if step < 60 { Recording::Plain } else { Recording::Archive };
        for _ in 0..8 {
            change(&site.source, &mut rng);
        }
        let fingerprint = site.step(&site.snapshot(), &Progress::default()).unwrap();
        assert_eq!(describe(&site.target), describe(&site.source), "step {step}");
        assert_eq!(fingerprint, drift::fingerprint(&drift::scan(&site.target).unwrap()), "step {step}");
        if site.recording == Recording::Archive {
            assert_eq!(link_groups(&target), link_groups(&source), "step {step}");
            steps_with_links += usize::from(link_groups(&target).iter().any(|group| *group != 0));
        }
    }
    assert!(steps_with_links > 10, "{steps_with_links}");
}

#[test]
fn a_file_that_is_added_while_a_step_writes_makes_the_next_one_diverge() {
    let site = Site::new();
    let progress = Progress::default();
    for number in 0..500 {
        fs::write(site.source.join(number.to_string()), "ours").unwrap();
    }
    let root = site.snapshot();
    std::thread::scope(|scope| {
        let step = scope.spawn(|| site.step(&root, &progress).unwrap());
        while progress.get() == 0 && !step.is_finished() {
            std::thread::yield_now();
        }
        fs::write(site.target.join("theirs"), "theirs").unwrap();
    });
    assert!(site.step(&site.snapshot(), &progress).unwrap_err().message.contains("theirs has been added"));
}

#[test]
fn a_file_that_a_power_cut_has_torn_is_written_again_and_one_that_was_edited_is_not() {
    let site = Site::new();
    let progress = Progress::default();
    fs::write(site.source.join("file"), "all of its bytes").unwrap();
    let root = site.snapshot();
    site.materialize(&root, &progress).unwrap();
    let file = File::options().write(true).open(site.target.join("file")).unwrap();
    let mtime = file.metadata().unwrap().modified().unwrap();
    file.set_len(0).and_then(|()| file.set_modified(mtime + Duration::from_secs(1))).unwrap();
    assert!(site.step(&root, &progress).unwrap_err().message.contains("file has been changed"));
    file.set_modified(mtime).unwrap();
    site.step(&root, &progress).unwrap();
    assert_eq!(describe(&site.target), describe(&site.source));
}

#[test]
fn a_cut_step_goes_on_although_the_agent_may_not_read_a_file_that_it_wrote() {
    let as_an_ordinary_user = || {
        if rustix::process::geteuid().is_root() {
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65534)).unwrap();
        }
        let site = Site::new();
        let progress = Progress::default();
        let chunk_writer = site.chunks.writer();
        let mut manifest = Writer::default();
        let content = vec![chunk_writer.add("secret".into()).unwrap()];
        for (path, kind, mode, chunks) in
            [("", FileKind::Directory, 0o755, Vec::new()), ("shut", FileKind::Regular, 0, content)]
        {
            let attributes = drover_tree::Attributes { mode, ..Default::default() };
            let path = path.as_bytes().into();
            let entry =
                drover_tree::Entry { path, kind, size: 0, stamp: 1, mode: 0, is_mount_point: false, link_group: 0 };
            manifest.add(Node::new(&entry, Recording::Plain, attributes, 1, chunks), &chunk_writer).unwrap();
        }
        let root = Root { guid: 1, pages: manifest.finish(&chunk_writer).unwrap(), ..Root::default() };
        site.ledger.update(Some(&root), |history| history.receiving = Some(1)).unwrap();
        site.materialize(&root, &progress).unwrap();
        assert!(File::open(site.target.join("shut")).is_err());
        site.step(&root, &progress).unwrap();
    };
    std::thread::spawn(as_an_ordinary_user).join().unwrap();
}

fn stream(outgoing: mpsc::Sender<ReceiveStepMessage>, incoming: mpsc::Receiver<ReceiveStepMessage>) -> Stream {
    let incoming = ReceiverStream::new(incoming).map(Ok).boxed();
    Stream::new(outgoing, incoming, Bandwidth::default(), Progress::default())
}

/// Fetches `root` until the answers end, and returns how many bytes are then stored.
async fn fetch(home: &Path, root: &Root, mut stream: Stream) -> u64 {
    fs::create_dir(home).unwrap();
    let chunks = Arc::new(Chunks::open(home).unwrap());
    let _ = transfer::fetch(&chunks, root, &mut stream).await;
    let contents =
        root.pages.iter().flat_map(|page| manifest::contents(&chunks, page, &mut Default::default()).unwrap());
    contents.filter(|chunk| chunks.has_all(&[*chunk]).unwrap()).map(|chunk| u64::from(chunk.size)).sum()
}

#[tokio::test]
async fn answers_that_have_arrived_are_stored_although_the_sender_has_gone() {
    let dir = tempfile::tempdir().unwrap();
    let mut content = vec![0; 24 << 20];
    StdRng::seed_from_u64(2).fill_bytes(&mut content);
    let [source, home] = ["source", "home"].map(|name| dir.path().join(name));
    fs::create_dir(&source).unwrap();
    fs::create_dir(&home).unwrap();
    fs::write(source.join("large"), &content).unwrap();
    let chunks = Arc::new(Chunks::open(&home).unwrap());
    let root = snapshot(&source, &chunks, 1);

    // A whole transfer, whose answers are recorded on their way.
    let (requests_out, requests_in) = mpsc::channel(99);
    let (answers_out, mut answers_in) = mpsc::channel(99);
    let (relay, relayed) = mpsc::channel(99);
    let (replay, replayed) = mpsc::channel(99);
    let mut sender = stream(answers_out, requests_in);
    let mut receiver = stream(requests_out, relayed);
    let whole = dir.path().join("whole");
    let serve = async {
        transfer::serve(chunks, root.clone(), &mut sender).await.unwrap();
        sender.end_data().await.unwrap();
        drop(sender);
    };
    let record = async {
        while let Some(message) = answers_in.recv().await {
            relay.send(message.clone()).await.unwrap();
            replay.send(message).await.unwrap();
        }
        drop(replay);
    };
    let receive = async {
        transfer::receive_root(&mut receiver).await.unwrap();
        fetch(&whole, &root, receiver).await
    };
    let ((), (), stored_bytes) = tokio::join!(serve, record, receive);
    assert_eq!(stored_bytes, content.len() as u64);

    // The same answers are waiting, and no request can be sent.
    let mut cut = stream(mpsc::channel(1).0, replayed);
    assert!(matches!(cut.receive().await, Ok(Part::Data(_))));
    assert_eq!(fetch(&dir.path().join("cut"), &root, cut).await, content.len() as u64);
}

#[test]
fn no_snapshot_leaves_out_a_damaged_file_of_a_disk_that_is_away() {
    let dir = tempfile::tempdir().unwrap();
    let source = dir.path().join("source");
    fs::create_dir_all(source.join("disk")).unwrap();
    fs::write(source.join("disk/f"), "content that will rot").unwrap();
    let chunks = Chunks::open(&dir.path().join("chunks")).unwrap();
    let last = snapshot(&source, &chunks, 1);
    let node = manifest::Reader::new(&chunks, last.pages.clone()).seek(b"disk/f").unwrap().unwrap();
    for entry in drift::scan(&dir.path().join("chunks/store")).unwrap().entries {
        let path = dir.path().join("chunks/store").join(std::str::from_utf8(&entry.path).unwrap());
        let Ok(mut bytes) = fs::read(&path) else { continue };
        if let Some(at) = bytes.windows(8).position(|window| window == b"will rot") {
            bytes[at] ^= 1;
            fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
            fs::write(&path, bytes).unwrap();
        }
    }
    assert!(chunks.read(&node.chunks[0], &mut Default::default()).is_err());

    let mut scan = drift::scan(&source).unwrap();
    scan.leave_out(b"disk".into(), drover_tree::disk_is_away("force"));
    let basis = Basis { pages: last.pages, absent_disks: vec![b"disk/".into()], ..Basis::default() };
    let refusal = take(&source, &scan, &chunks, basis, &Progress::default()).err().unwrap();
    assert!(refusal.message.contains("disk/f is on a disk that is away"), "{refusal}");
}
