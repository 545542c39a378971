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
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Streaming,
    codec::{Codec, EncodeBody},
};

use super::{
    chunks::Chunks,
    drift,
    ledger::Ledger,
    manifest::{self, Node, Root, Writer},
    show,
    take::{Basis, take},
    transfer,
};
use crate::{
    meter::{Progress, Throttle},
    volumes::line::Line,
};

fn snapshot(source: &Path, chunks: &Chunks, guid: u64) -> Root {
    let (pages, _) =
        take(source, &drift::scan(source).unwrap(), chunks, Basis::default(), &Progress::default()).unwrap();
    Root { guid, pages, ..Root::default() }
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

/// Both ends of a mirror, with one store.
struct Site {
    source: PathBuf,
    target: PathBuf,
    chunks: Chunks,
    ledger: Ledger,
    _dir: tempfile::TempDir,
}

impl Site {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let [source, target, home] = ["source", "target", "home"].map(|name| dir.path().join(name));
        [&source, &home].iter().for_each(|dir| fs::create_dir(dir).unwrap());
        let (chunks, ledger) = (Chunks::open(&home).unwrap(), Ledger::open(&home.join("ledger")).unwrap());
        Self { source, target, chunks, ledger, _dir: dir }
    }

    fn snapshot(&self) -> Root {
        let root = snapshot(&self.source, &self.chunks, rand::random());
        self.ledger.update(Some(&root), |history| history.receiving = Some(root.guid)).unwrap();
        root
    }

    /// Writes the files, and stops before the ledger hears of it.
    fn show(&self, root: &Root, progress: &Progress) -> Result<show::Shown> {
        show::show(&self.target, &self.ledger, &self.chunks, root, progress)
    }

    fn step(&self, root: &Root, progress: &Progress) -> Result<Vec<u8>> {
        let shown = self.show(root, progress)?;
        self.ledger.update(None, |history| shown.record(root.guid, history))?;
        Ok(shown.fingerprint)
    }
}

#[test]
fn after_any_changes_the_target_is_the_source_and_its_fingerprint_is_that_of_a_new_scan() {
    let (site, mut rng) = (Site::new(), StdRng::seed_from_u64(1));
    for step in 0..80 {
        (0..4).for_each(|_| change(&site.source, &mut rng));
        let fingerprint = site.step(&site.snapshot(), &Progress::default()).unwrap();
        assert_eq!(describe(&site.target), describe(&site.source), "step {step}");
        assert_eq!(fingerprint, drift::fingerprint(&drift::scan(&site.target).unwrap()), "step {step}");
    }
}

#[test]
fn a_file_that_is_added_while_a_step_writes_makes_the_next_one_diverge() {
    let (site, progress) = (Site::new(), Progress::default());
    (0..500).for_each(|number| fs::write(site.source.join(number.to_string()), "ours").unwrap());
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
    let (site, progress) = (Site::new(), Progress::default());
    fs::write(site.source.join("file"), "all of its bytes").unwrap();
    let root = site.snapshot();
    site.show(&root, &progress).unwrap();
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
        let (site, progress) = (Site::new(), Progress::default());
        let (mut intake, mut manifest) = (site.chunks.intake(), Writer::default());
        let content = vec![intake.add("secret".into()).unwrap()];
        for (path, kind, mode, chunks) in
            [("", FileKind::Directory, 0o755, Vec::new()), ("shut", FileKind::Regular, 0, content)]
        {
            let attributes = drover_tree::Attributes { mode, ..Default::default() };
            manifest.add(Node::new(path.as_bytes(), kind, attributes, 1, chunks), &mut intake).unwrap();
        }
        let root = Root { guid: 1, pages: manifest.finish(&mut intake).unwrap(), ..Root::default() };
        site.ledger.update(Some(&root), |history| history.receiving = Some(1)).unwrap();
        site.show(&root, &progress).unwrap();
        assert!(File::open(site.target.join("shut")).is_err());
        site.step(&root, &progress).unwrap();
    };
    std::thread::spawn(as_an_ordinary_user).join().unwrap();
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
    let contents =
        root.pages.iter().flat_map(|page| manifest::contents(&chunks, page, &mut Default::default()).unwrap());
    contents.filter(|chunk| chunks.has_all(&[*chunk]).unwrap()).map(|chunk| u64::from(chunk.size)).sum()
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
    let basis = Basis { pages: last.pages, rehash: false, absent_disks: vec![b"disk/".into()] };
    let refusal = take(&source, &scan, &chunks, basis, &Progress::default()).unwrap_err();
    assert!(refusal.message.contains("disk/f is on a disk that is away"), "{refusal}");
}
