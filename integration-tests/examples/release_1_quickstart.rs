//! Puts a file, adds a rule of two copies, and reads the file back.
//!
//! `DROVER_TOKEN=... cargo run --example quickstart -- HOST:PORT CA_FILE FILE SCOPE:NAME DESTINATION`

use std::{env, error::Error, fs, path::Path};

use drover_client::{
    Client, Config, GetOptions, Name, PutOptions,
    v1::{AddRuleRequest, RuleSpec, RuleState, WaitRuleRequest},
};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let Ok([address, ca, file, name, destination]) = <[String; 5]>::try_from(env::args().skip(1).collect::<Vec<_>>())
    else {
        return Err("give HOST:PORT CA_FILE FILE SCOPE:NAME DESTINATION".into());
    };
    let client = Client::new(&Config::new(vec![address], fs::read_to_string(ca)?, env::var("DROVER_TOKEN")?))?;
    let name: Name = name.parse()?;
    if let Some(skipped) = client.put(Path::new(&file), &name, &PutOptions::default()).await?.skipped.pop() {
        return Err(skipped.why.into());
    }

    let spec = RuleSpec { name: name.to_wire(), copies: 2, ..RuleSpec::default() };
    let request = AddRuleRequest { spec: Some(spec), ..AddRuleRequest::default() };
    let mut rule = client.add_rule(request).await?.rule.unwrap_or_default();
    while rule.state() == RuleState::Replicating {
        let request = WaitRuleRequest { id: rule.id, wait_millis: 10_000 };
        rule = client.wait_rule(request).await?.rule.unwrap_or_default();
    }

    let report = client.get(&name, Path::new(&destination), &GetOptions::default()).await?;
    println!("rule {} is {:?}, and {} bytes are in {destination}", rule.id, rule.state(), report.bytes);
    Ok(())
}
