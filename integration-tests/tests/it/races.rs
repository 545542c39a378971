//! The races that Rucio needs row locks for, run by concurrent clients. Each must end with the locks that a rule
//! added afterwards would have.

use drover_client::Client;
use drover_integration_tests::{Cluster, block_on};
use drover_proto::v1::*;
use futures::future::{BoxFuture, FutureExt, join_all};

use crate::support::rows;

const ROUNDS: usize = 12;

/// Round `n` has the containers `top` and `mid`, the datasets `old` and `new` of five files each, and a loose file.
/// `top` holds `mid`, which holds `old`.
#[derive(Clone)]
struct Round {
    client: Client,
    number: usize,
}

type Action = BoxFuture<'static, ()>;

impl Round {
    fn name(&self, name: &str) -> bytes::Bytes {
        format!("s:{}/{name}", self.number).into()
    }

    async fn add_rule(self, name: &'static str, expression: &'static str) -> String {
        let spec =
            Some(RuleSpec { name: self.name(name), copies: 1, expression: expression.into(), ..RuleSpec::default() });
        self.client.add_rule(AddRuleRequest { spec, dry_run: false }).await.unwrap().rule.unwrap().id
    }

    fn rule(&self, name: &'static str, expression: &'static str) -> Action {
        let round = self.clone();
        async move {
            round.add_rule(name, expression).await;
        }
        .boxed()
    }

    fn remove_rule(&self, id: String) -> Action {
        let client = self.client.clone();
        async move {
            client.remove_rule(RemoveRuleRequest { id, dry_run: false }).await.unwrap();
        }
        .boxed()
    }

    fn attach(&self, parent: &str, child: &str) -> Action {
        let client = self.client.clone();
        let request = AttachRequest { parent: self.name(parent), children: vec![self.name(child)] };
        async move {
            client.attach(request).await.unwrap();
        }
        .boxed()
    }

    fn detach(&self, parent: &str, child: &str) -> Action {
        let client = self.client.clone();
        let request = DetachRequest { parent: self.name(parent), children: vec![self.name(child)] };
        async move {
            client.detach(request).await.unwrap();
        }
        .boxed()
    }
}

/// Runs the actions of each round at once, in a different order each time, and expects every rule to end OK with
/// `locks` in all for each round.
fn race(locks: u64, actions: impl Fn(&Round) -> Vec<Action>) {
    let cluster = Cluster::of(2).start();
    for number in 0..ROUNDS {
        for file in (0..5).flat_map(|nth| [format!("old/{nth}"), format!("new/{nth}")]).chain(["loose".into()]) {
            cluster.write(&format!("all/{number}/{file}"), format!("{number} {file}"));
        }
    }
    let client = cluster.client();
    for number in 0..ROUNDS {
        let round = Round { client: client.clone(), number };
        block_on(async {
            let mut options = drover_client::PutOptions::default();
            options.to = Some("a1".into());
            for name in ["old", "new", "loose"] {
                let path = cluster.path(&format!("all/{number}/{name}"));
                client.put(&path, &drover_client::Name::parse(&round.name(name)).unwrap(), &options).await.unwrap();
            }
            for name in ["top", "mid"] {
                let request = AddCollectionRequest { name: round.name(name), kind: CollectionKind::Container.into() };
                client.add_collection(request).await.unwrap();
            }
            join_all([round.attach("top", "mid"), round.attach("mid", "old")]).await;
        });
        let mut actions = actions(&round);
        let turn = number % actions.len();
        actions.rotate_left(turn);
        let spawn = |action| drover_integration_tests::runtime().spawn(action);
        for outcome in block_on(join_all(actions.into_iter().map(spawn))) {
            outcome.unwrap();
        }
    }
    cluster.settle();
    let rules = rows(&cluster, "rule ls");
    let ok_locks: u64 = rules.iter().map(|rule| rule["locks"]["ok"].as_u64().unwrap()).sum();
    assert_eq!(ok_locks, locks * ROUNDS as u64);
    let used_bytes: u64 = rows(&cluster, "quota ls").iter().map(|row| row["used_bytes"].as_u64().unwrap()).sum();
    let locked_bytes: u64 = rules.iter().map(|rule| rule["locks"]["ok_bytes"].as_u64().unwrap()).sum();
    assert_eq!(used_bytes, locked_bytes);
}

#[test]
fn a_rule_is_added_while_its_name_and_those_below_it_change() {
    race(10, |round| {
        vec![
            round.rule("top", "a2"),
            round.attach("top", "new"),
            round.attach("old", "loose"),
            round.detach("old", "old/0"),
        ]
    });
}

#[test]
fn an_attachment_is_evaluated_while_the_names_above_and_below_it_change() {
    race(11, |round| {
        block_on(join_all([round.detach("top", "mid"), round.rule("top", "a2")]));
        vec![round.attach("mid", "new"), round.attach("top", "mid"), round.attach("new", "loose")]
    });
}

#[test]
fn a_detachment_is_evaluated_while_another_path_to_its_files_appears() {
    race(4, |round| {
        block_on(round.rule("top", "a2"));
        vec![
            round.detach("mid", "old"),
            round.attach("top", "old"),
            round.detach("top", "mid"),
            round.detach("old", "old/0"),
        ]
    });
}

#[test]
fn a_rule_is_added_while_the_rule_whose_transfers_it_would_share_is_removed() {
    race(5, |round| vec![round.remove_rule(block_on(round.clone().add_rule("old", "a2"))), round.rule("top", "a2")]);
}

#[test]
fn rules_come_and_go_while_attachments_and_detachments_are_evaluated() {
    race(9, |round| {
        let rule = block_on(round.clone().add_rule("top", "a2"));
        vec![round.remove_rule(rule), round.attach("mid", "new"), round.detach("old", "old/0"), round.rule("mid", "a2")]
    });
}

#[test]
fn transfers_finish_while_their_locks_are_being_added_and_removed() {
    race(10, |round| {
        let first = block_on(round.clone().add_rule("old", "a2"));
        let churn = round.clone();
        let come_and_go = async move {
            for _ in 0..4 {
                churn.remove_rule(churn.clone().add_rule("mid", "a2").await).await;
            }
        };
        vec![come_and_go.boxed(), round.rule("top", "a2"), round.rule("old", "(a2)"), round.remove_rule(first)]
    });
}

#[test]
fn of_concurrent_equal_rules_or_halves_of_a_cycle_exactly_one_gets_in() {
    let cluster = Cluster::of(1).start();
    for name in ["a", "b"] {
        cluster.ok(&format!("container add s:{name}"));
    }
    for commands in [["rule add s:a --copies 1"; 2], ["attach s:a s:b", "attach s:b s:a"]] {
        let mut codes = commands.map(|words| cluster.spawn(words)).map(|mut command| command.exit_code());
        codes.sort();
        assert_eq!(codes, [Some(0), Some(1)]);
    }
}
