//! Profiles in `~/.aws/credentials` and `~/.aws/config`. The files are read anew each time.

use std::{
    collections::BTreeMap,
    io,
    path::{Path, PathBuf},
    process::Stdio,
};

use drover_proto::{Context, Fault, Result};
use drover_text::Escaped;

use super::{
    Issued,
    roles::{Role, Services, TemporaryKeys},
};
use crate::settings::{S3Keys, variable};

/// The longest chain of `source_profile`.
const MOST_ROLES: usize = 5;

type Profile = BTreeMap<String, String>;

/// The values in the sections of these names. What is indented under a key with no value belongs to that key.
fn section(text: &str, names: &[&str]) -> Profile {
    let mut values = Profile::new();
    let mut is_wanted = false;
    let mut is_nested = false;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let trimmed = line.trim();
        if trimmed.starts_with(['#', ';']) || (is_nested && line.starts_with([' ', '\t'])) {
            continue;
        }
        if let Some((name, _)) = trimmed.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_wanted = names.contains(&name.trim());
            is_nested = false;
        } else if let Some((key, value)) = trimmed.split_once('=') {
            is_nested = value.is_empty();
            if is_wanted && !is_nested {
                values.insert(key.trim().to_lowercase(), value.trim().into());
            }
        }
    }
    values
}

fn file(variable_name: &str, usual_name: &str) -> PathBuf {
    match variable(variable_name) {
        Some(path) => path.into(),
        None => std::env::home_dir().unwrap_or_default().join(".aws").join(usual_name),
    }
}

async fn read(path: &Path) -> Result<String> {
    match tokio::fs::read(path).await {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
        bytes => Ok(String::from_utf8_lossy(&bytes.about(Escaped::path(path))?).into_owned()),
    }
}

async fn load(name: &str) -> Result<Profile> {
    let config = file("AWS_CONFIG_FILE", "config");
    let credentials = file("AWS_SHARED_CREDENTIALS_FILE", "credentials");
    let mut profile = section(&read(&config).await?, &[&format!("profile {name}"), name]);
    profile.extend(section(&read(&credentials).await?, &[name]));
    if profile.is_empty() {
        let files = format!("{} nor {}", Escaped::path(&credentials), Escaped::path(&config));
        return Err(Fault::refused(format!("{name} is in neither {files}")));
    }
    Ok(profile)
}

fn role(profile: &Profile) -> Option<Role> {
    Some(Role {
        arn: profile.get("role_arn")?.clone(),
        session_name: profile.get("role_session_name").cloned(),
        external_id: profile.get("external_id").cloned(),
    })
}

pub async fn fetch(name: &str, services: &Services) -> Result<Issued> {
    let mut name = name.to_owned();
    let mut roles = Vec::new();
    let mut issued = loop {
        let profile = load(&name).await?;
        let Some(role) = role(&profile) else { break own_keys(&profile).await? };
        if let Some(token_file) = profile.get("web_identity_token_file") {
            break services.web_identity(&role, Path::new(token_file)).await?;
        }
        let Some(source) = profile.get("source_profile") else {
            return Err(Fault::refused("its role_arn needs a source_profile or a web_identity_token_file"));
        };
        roles.push(role);
        if *source == name {
            break own_keys(&profile).await?;
        }
        if roles.len() > MOST_ROLES {
            return Err(Fault::refused("its chain of source_profile does not end"));
        }
        name = source.clone();
    };
    while let Some(role) = roles.pop() {
        issued = services.assume_role(&role, &issued.keys).await?;
    }
    Ok(issued)
}

async fn own_keys(profile: &Profile) -> Result<Issued> {
    if let Some(keys) = S3Keys::from_values(|key| profile.get(&format!("aws_{key}")).cloned())? {
        return Issued::new(keys, None);
    }
    let Some(command) = profile.get("credential_process") else {
        return Err(Fault::refused("it has no aws_access_key_id, role_arn or credential_process"));
    };
    let mut shell = tokio::process::Command::new("sh");
    let output = shell.args(["-c", command]).stdin(Stdio::null()).kill_on_drop(true).output().await?;
    if !output.status.success() {
        // What it printed may hold a secret.
        return Err(Fault::unavailable(format!("its credential_process failed ({})", output.status)));
    }
    TemporaryKeys::from_json(&output.stdout)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_has_its_own_values_without_comments_or_nested_ones() {
        let text =
            "\u{feff}[profile a] # ours\r\nKey = x=\r\n; no = 1\r\ns3 =\r\n  key = nested\r\nlast=2\r\n[b]\r\nkey = y";
        let expected = [("key".into(), "x=".into()), ("last".into(), "2".into())];
        assert_eq!(section(text, &["profile a"]), Profile::from(expected));
    }
}
