//! Users, who make random requests and repeat each until it is answered.

use drover_proto::{
    Result,
    v1::{Grouping, LocationState},
};

use super::{
    chance::SECOND,
    model::{Answer, CONTAINERS, DATASETS, EXPRESSIONS, FILES, LOCATIONS, ModelRule, Operation},
    network::{Call, Message},
    past::PastOperation,
    world::{Event, World},
};
use crate::tests::calls;

const ASK_AGAIN_AFTER: u64 = 15 * SECOND;

impl World {
    fn draw_operation(&mut self) -> Operation {
        let rule_ids: Vec<_> = self.truth.model.rules.keys().collect();
        let mut chance = self.chance();
        let collections = [&DATASETS[..], &CONTAINERS].concat();
        let file = chance.pick(&FILES);
        let name = chance.pick(&[&FILES[..], &collections].concat());
        let location = chance.pick(&LOCATIONS);
        let expression = chance.pick(&EXPRESSIONS);
        let copies = chance.pick(&[1, 2]);
        let size = chance.between(1, 4) * 100;
        let id = if rule_ids.is_empty() { "0".into() } else { chance.pick(&rule_ids).clone() };
        let (parent, child) = match chance.one_in(3) {
            true => (chance.pick(&CONTAINERS), chance.pick(&collections)),
            false => (chance.pick(&DATASETS), file),
        };
        let other_file = chance.pick(&FILES);
        let dataset = chance.pick(&DATASETS);
        let label = chance.pick(&["first", "second"]);
        match chance.between(0, 32) {
            0..6 => {
                let spec = calls::file_spec(file, size, &format!("{size}{copies}"));
                Operation::PlanPut { name: file, file: spec, to: chance.pick(&["src", "A", "landing", ""]) }
            }
            6..10 => Operation::Attach { parent, child },
            10..12 => Operation::Detach { parent, child },
            12 => Operation::Remove(name),
            13..16 => Operation::AddRule {
                rule: ModelRule { name, copies, expression },
                grouping: chance.pick(&[Grouping::None, Grouping::Dataset, Grouping::All]),
                expires: chance.one_in(3),
            },
            16 => Operation::RemoveRule(id),
            17..19 => Operation::UpdateRule { id, copies, expression, suspended: chance.one_in(4) },
            19 => Operation::SetQuota(location, chance.pick(&[None, Some(size * 3)])),
            20..22 => {
                let states =
                    [LocationState::Active, LocationState::Active, LocationState::Paused, LocationState::Draining];
                Operation::SetState(location, chance.pick(&states))
            }
            22 => Operation::Suspect { name: file, location },
            23 => Operation::Scrub(location),
            24 => Operation::Past(PastOperation::Move { from: file, to: other_file }),
            25 => Operation::Past(PastOperation::Copy { from: file, to: other_file }),
            26 => Operation::Past(PastOperation::Restore(file)),
            27 => Operation::Past(PastOperation::Purge(file)),
            28 => Operation::Past(PastOperation::Snapshot { dataset, label }),
            29 => Operation::Past(PastOperation::RemoveSnapshot { dataset, label }),
            30 => Operation::Past(PastOperation::Keep(chance.pick(&[None, Some("3m"), Some("50d")]))),
            31 => Operation::Remove(file),
            _ if !self.has_directories => Operation::Suspect { name: file, location },
            _ => chance.pick(&[&Operation::AddDirectories, &Operation::RemoveDirectories]).clone(),
        }
    }

    pub fn make_random_request(&mut self) {
        let operation = self.draw_operation();
        self.request(operation);
    }

    pub fn request(&mut self, operation: Operation) {
        let id = self.new_id();
        self.unanswered.insert(id, operation);
        self.ask(id);
    }

    pub fn ask(&mut self, id: u64) {
        if let Some(operation) = self.unanswered.get(&id).cloned() {
            self.send(Message::ToLeader(Call::User { id, operation: Box::new(operation) }));
            self.after(ASK_AGAIN_AFTER, Event::AskAgain(id));
        }
    }

    pub fn take_user_answer(&mut self, id: u64, answer: Result<Answer>) {
        if let Ok(Answer::Done) = answer {
            assert!(self.truth.model.applied.contains_key(&id), "request {id} was acknowledged, and is not in the log");
        }
        match (self.unanswered.remove(&id), answer) {
            (Some(Operation::PlanPut { name, file, .. }), Ok(Answer::Upload(target))) => {
                let Self { disks, .. } = self;
                let is_usable = !disks.silent.contains(&target.location) && !disks.failing.contains(&target.location);
                if is_usable && disks.upload(&target) {
                    self.request(Operation::CommitPut { name, file, target });
                }
            }
            (Some(_), Ok(Answer::Done)) => self.acknowledged += 1,
            _ => {}
        }
    }
}
