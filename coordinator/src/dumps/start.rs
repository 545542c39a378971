//! Makes a job, and admits it once agents have shown that they can use its root.

use bytes::Bytes;
use drover_proto::{
    Fault, Name, Result,
    bucket::BucketUrl,
    check_label,
    dump::{BucketPlace, END, Place, check_id},
    v1::*,
};
use drover_text::{printable, quoted};

use super::{BulkJob, Dumps, Part, load::locations_outside, new_bulk_id};
use crate::{base::Base, data::Data, fleet::Contact, locations::expression::Expression};

/// A root in the bucket of a location is reached with that location's endpoint and keys.
pub fn with_location(base: &Base, root: DumpRoot) -> Result<DumpRoot> {
    let root = DumpRoot { location: String::new(), ..root };
    let Place::Bucket(BucketPlace { url, endpoint, .. }) = root.place()? else { return Ok(root) };
    for location in base.locations.iter() {
        if let Some(bucket) = location.bucket()
            && bucket.url.parse::<BucketUrl>().is_ok_and(|own| own.bucket == url.bucket)
            && (endpoint.is_empty() || endpoint == bucket.endpoint)
        {
            let region = if root.region.is_empty() { bucket.region.clone() } else { root.region };
            return Ok(DumpRoot {
                url: root.url,
                endpoint: bucket.endpoint.clone(),
                region,
                location: location.name.clone(),
            });
        }
    }
    Ok(root)
}

fn is_outdated(base: &Base, agent: &str) -> bool {
    base.fleet.contact(agent).is_some_and(Contact::is_outdated)
}

/// The agents that answer, once it is known of each whether it does. Those of release 1 would drop owners and extended
/// attributes, so they are taken only if there are no others.
pub fn answering_agents(base: &Base) -> Result<Vec<String>> {
    let mut answering = base.fleet.answering(&base.cx);
    let silent = base.fleet.agents().keys().filter(|agent| base.fleet.is_silent(&base.cx, agent)).count();
    if answering.len() + silent < base.fleet.agents().len() {
        return Err(Fault::unavailable("the agents do not answer"));
    }
    if !answering.iter().all(|agent| is_outdated(base, agent)) {
        answering.retain(|agent| !is_outdated(base, agent));
    }
    if answering.is_empty() { Err(Fault::refused("the agents do not answer")) } else { Ok(answering) }
}

/// The one name or scope that a load is for, or nothing.
fn parse_only(name: &Bytes) -> Result<Bytes> {
    match name.strip_suffix(b":").filter(|scope| !scope.contains(&b':')) {
        Some(scope) => check_label("scope", &String::from_utf8_lossy(scope)).map(|()| name.clone()),
        None if name.is_empty() => Ok(Bytes::new()),
        None => Ok(Name::parse_trimmed(name)?.to_wire()),
    }
}

impl Dumps {
    fn check_no_job(&self) -> Result<()> {
        if !self.is_on() {
            return Err(Fault::refused("the dump mode is off; `drover dump mode on` turns it on"));
        }
        let Some(job) = self.running() else { return Ok(()) };
        let kind = if job.is_load() { "load" } else { "dump" };
        let id = &job.id;
        Err(Fault::refused(format!(
            "the {kind} {id} is running; wait for it, or stop it with `drover dump clear {id}`"
        )))
    }

    /// A job that is not stored yet, with every agent that answers.
    fn new_job(&self, base: &mut Base, account: &str, root: Option<DumpRoot>, range: KeyRange) -> Result<BulkJob> {
        range.check()?;
        let root = with_location(base, root.unwrap_or_default())?;
        self.check_no_job()?;
        Ok(BulkJob {
            agents: answering_agents(base)?,
            id: new_bulk_id(&mut base.cx),
            root,
            account: account.into(),
            created: base.cx.now(),
            cursor: range.begin.clone(),
            range,
            first_id: base.cx.next_id(),
            ..BulkJob::default()
        })
    }

    pub fn new_dump(&self, base: &mut Base, account: &str, request: StartDumpRequest) -> Result<BulkJob> {
        let job = self.new_job(base, account, request.root, request.range.unwrap_or_default())?;
        Ok(BulkJob { range: job.range.with_whole_names(), skip_unreadable: request.skip_unreadable, ..job })
    }

    pub fn new_load(&self, base: &mut Base, account: &str, request: StartLoadRequest) -> Result<BulkJob> {
        let StartLoadRequest { root, source, range, on, replace, name } = request;
        check_id(&source)?;
        let on = if on.is_empty() { "*".into() } else { on };
        if locations_outside(base, &on.parse::<Expression>()?).len() == base.locations.iter().count() {
            return Err(Fault::refused(format!(
                "no location matches {}, so the files have nowhere to land",
                quoted(&on)
            )));
        }
        let only = parse_only(&name)?;
        let range = match range {
            Some(_) if !only.is_empty() => return Err(Fault::invalid("give a load either a range or a name")),
            Some(range) => range,
            None if only.is_empty() => KeyRange::new("", END),
            None => KeyRange::around(&only),
        };
        Ok(BulkJob { source, on, replace, only, ..self.new_job(base, account, root, range)? })
    }

    /// The check and the record are one commit, so two jobs cannot both get in. `parts` are the batches of a load.
    pub fn admit(&mut self, data: &mut Data, job: BulkJob, parts: Vec<DumpPart>) -> Result<Option<BulkJobInfo>> {
        let base = &mut data.base;
        self.check_no_job()?;
        self.forget_job(base);
        if self.remove_leftovers() {
            return Err(Fault::unavailable("the records of the last job are still being removed"));
        }
        base.cx.audit(format_args!("job {} {} at {}", job.id, job.range, printable(&job.root.shown())));
        let has_old_agents = job.agents.iter().any(|agent| is_outdated(base, agent));
        self.jobs.insert(job);
        if has_old_agents {
            self.skip(&mut base.cx, "owners, hard links, ACLs and extended attributes: the agents are of release 1");
        }
        for part in parts {
            self.parts.insert(Part(part));
        }
        self.freeze_some(data);
        Ok(self.job_info(&data.base))
    }
}
