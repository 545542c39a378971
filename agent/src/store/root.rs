//! What marks a directory as a store, and the test that its filesystem can hold one.
//!
//! | File | Says |
//! |---|---|
//! | `drover-store` | the format, and an id that all servers of this directory share |
//! | `servers/<guid>` | that this server's copies are here. Without it the disk is taken for unmounted |
//! | `careful-deletes` | that some server cannot pin a directory by a handle, so a deleter marks an object first |

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
};

use drover_durable::{FileSystem, sync_dir};
use drover_proto::{Code, Context, Fault, Result};
use drover_text::Escaped;

use super::objects::{HIDDEN_FILE_PAUSES, HIDDEN_FILE_TRIES, list_dir, remove_emptied};

/// Format 2 has added compressed contents, which release 1 would take for damaged ones.
const FORMAT: u32 = 2;
const MARKER: &str = "drover-store";
pub const CAREFUL: &str = "careful-deletes";

/// The store's id.
pub fn read_marker(root: &Path) -> Result<String> {
    let text = fs::read_to_string(root.join(MARKER))?;
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        ["format", format, ..] if format.parse::<u32>().is_ok_and(|format| format > FORMAT) => Err(Fault::refused(
            format!("it has format {format}, and this Drover knows only up to {FORMAT}; run a newer Drover"),
        )),
        ["format", _, "id", id] => Ok(id.into()),
        _ => Err(Fault::corrupt(format!("its file {MARKER} is damaged"))),
    }
}

/// Marks a store of format 1 as one of today's format. Nothing else in it has to change.
pub fn upgrade(root: &Path) -> Result<()> {
    let path = root.join(MARKER);
    let text = fs::read_to_string(&path).about(Escaped::path(&path))?;
    let Some(rest) = text.strip_prefix("format 1\n") else { return Ok(()) };
    // One byte changes, in place. So it cannot be torn, and it needs no room on a full disk.
    let write = |mut marker: File| {
        marker.write_all(format!("format {FORMAT}\n{rest}").as_bytes())?;
        drover_durable::sync_and_close(marker)
    };
    match File::options().write(true).open(&path).and_then(write) {
        // Its copies must still be served, and nothing of the new format can be written to it either.
        Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => Ok(()),
        other => other.about(Escaped::path(&path)),
    }
}

fn server_file(root: &Path, guid: &[u8]) -> PathBuf {
    root.join("servers").join(hex::encode(guid))
}

/// Fails unless `root` is a store that this server has used.
pub fn check(root: &Path, guid: &[u8]) -> Result<()> {
    let found = fs::metadata(server_file(root, guid)).map_err(Fault::from).and_then(|_| read_marker(root));
    let why = match &found {
        Ok(_) => return Ok(()),
        Err(fault) if fault.code == Code::NotFound => "its marker is missing; is the disk mounted?",
        Err(fault) => &fault.message,
    };
    Err(Fault::unavailable(format!("the store at {} is unavailable: {why}", Escaped::path(root))))
}

/// Refuses a directory that a location is said to have moved to, and that is not its store.
pub fn check_has_served(root: &Path, guid: &[u8]) -> Result<()> {
    if server_file(root, guid).try_exists().about(Escaped::path(root))? {
        return Ok(());
    }
    let what = if root.join(MARKER).exists() { "is the store of another location" } else { "holds no store" };
    Err(Fault::refused(format!(
        "{} {what}; mount the location's disk there, or copy its whole store there, first",
        Escaped::path(root)
    )))
}

pub fn other_servers(root: &Path, guid: &[u8]) -> Result<Vec<String>> {
    let own = hex::encode(guid);
    let mut servers = list_dir(&root.join("servers"))?;
    servers.retain(|server| *server != own && server.len() == own.len() && hex::decode(server).is_ok());
    Ok(servers)
}

/// Makes `root` a store if it is none, and this server one of its users. Returns the store's id.
pub fn prepare(root: &Path, guid: &[u8]) -> Result<String> {
    try_prepare(root, guid).about(Escaped::path(root))
}

fn try_prepare(root: &Path, guid: &[u8]) -> Result<String> {
    fs::create_dir_all(root)?;
    if fs::metadata(root.join(MARKER)).is_ok_and(|marker| marker.len() > 0) {
        read_marker(root)?;
    }
    let scratch = root.join(format!("probe-{}", hex::encode(guid)));
    // A probe that was cut short has left its files.
    remove_probe(&scratch);
    let probed = probe(&scratch);
    remove_probe(&scratch);
    probed?;
    // Only on a local file system does an open directory stay the same directory.
    if FileSystem::of(&File::open(root)?)? != FileSystem::Local {
        drover_durable::write(&root.join(CAREFUL), b"")?;
    }
    let marker = File::options().create(true).append(true).open(root.join(MARKER))?;
    if marker.metadata()?.len() == 0 {
        let mut marker = File::options().write(true).open(root.join(MARKER))?;
        marker.write_all(format!("format {FORMAT}\nid {}\n", uuid::Uuid::new_v4().simple()).as_bytes())?;
        drover_durable::sync_and_close(marker)?;
    }
    drover_durable::sync_and_close(marker)?;
    fs::create_dir_all(root.join("servers"))?;
    drover_durable::write(&server_file(root, guid), b"")?;
    for dir in root.join("servers").ancestors() {
        match sync_dir(dir) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
            other => other?,
        }
    }
    read_marker(root)
}

/// FUSE may keep a file that was just closed under a hidden name for a moment.
fn remove_probe(scratch: &Path) {
    for failures in 0..HIDDEN_FILE_TRIES {
        if fs::remove_dir_all(scratch).is_ok() || !scratch.exists() {
            return;
        }
        std::thread::sleep(HIDDEN_FILE_PAUSES.after(failures));
    }
}

/// Tries each thing that the store relies on. Some FUSE drivers report success for a rename that lost its files.
fn probe(scratch: &Path) -> Result<()> {
    let require = |holds: bool, what: &str| {
        if holds { Ok(()) } else { Err(Fault::refused(format!("its filesystem cannot hold a store: {what}"))) }
    };
    let [first, second, target] = ["first", "second", "target"].map(|name| scratch.join(name));
    for (dir, content) in [(&first, "1"), (&second, "2")] {
        fs::create_dir_all(dir.join("holders"))?;
        fs::write(dir.join("holders/holder"), "")?;
        drover_durable::write(&dir.join("content"), content.as_bytes())?;
    }
    let intact = || {
        fs::read(target.join("content")).is_ok_and(|content| content == b"1") && target.join("holders/holder").exists()
    };
    require(
        fs::rename(&first, &target).is_ok() && intact() && !first.exists(),
        "renaming a directory loses its files",
    )?;
    require(fs::rename(&second, &target).is_err() && intact(), "a rename replaces a directory that is not empty")?;
    require(fs::remove_dir(target.join("holders")).is_err() && intact(), "it removes a directory that is not empty")?;
    fs::remove_file(target.join("holders/holder"))?;
    remove_emptied(&target.join("holders"))?;
    require(File::create(target.join("holders/holder")).is_err(), "it makes a file in a directory that is gone")
}
