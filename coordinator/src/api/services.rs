//! The handlers. Most are one step on the state. Those written out talk to agents, wait, or take several steps.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use drover_net::{Peer, sized};
use drover_proto::{Context, Fault, Result, limits::FRAME_BYTES, v1::*};
use drover_trust::{Certificate, agent_tls_name};
use futures::stream::{self, BoxStream, StreamExt};
use tokio::time::{Instant, timeout_at};
use tonic::{Request, Response, Status, service::Routes};

use super::{Reply, Session, extension, final_fault, policy::AgentName, step, steps};
use crate::{
    Home, Settings, check, dumps, leader::Leader, locations::Location, metadata::export, mirrors::surveys, state::State,
};

const LONGEST_WAIT_MILLIS: u32 = 10_000;
const PREPARE_TIME: Duration = Duration::from_secs(60);
/// Agents asked to reach a bucket, when none was named.
const BUCKET_TRIES: usize = 3;

#[derive(Clone)]
struct Api {
    home: Arc<Home>,
    settings: Arc<Settings>,
}

pub fn add_services(routes: Routes, home: Arc<Home>, settings: Arc<Settings>) -> Routes {
    let api = Api { home, settings };
    routes
        .add_service(sized!(files_server::FilesServer::new(api.clone())))
        .add_service(sized!(rules_server::RulesServer::new(api.clone())))
        .add_service(sized!(locations_server::LocationsServer::new(api.clone())))
        .add_service(sized!(accounts_server::AccountsServer::new(api.clone())))
        .add_service(sized!(cluster_server::ClusterServer::new(api.clone())))
        .add_service(sized!(mirrors_server::MirrorsServer::new(api.clone())))
        .add_service(sized!(dumps_server::DumpsServer::new(api.clone())))
        .add_service(sized!(fleet_server::FleetServer::new(api)))
}

/// Implements a service. Each of its `steps` is the method of the same name on [`State`].
macro_rules! service {
    ($service:path, steps { $($method:ident($request:ty) -> $response:ty;)* } $($written_out:tt)*) => {
        #[tonic::async_trait]
        impl $service for Api {
            $(async fn $method(&self, request: Request<$request>) -> Reply<$response> {
                step(request, State::$method).await
            })*

            $($written_out)*
        }
    };
}

service! {
    files_server::Files,
    steps {
        stat(StatRequest) -> StatResponse;
        list_files(ListFilesRequest) -> ListFilesResponse;
        list_collections(ListCollectionsRequest) -> ListCollectionsResponse;
        begin_put(BeginPutRequest) -> BeginPutResponse;
        plan_upload(PlanUploadRequest) -> PlanUploadResponse;
        commit_upload(CommitUploadRequest) -> CommitUploadResponse;
        locate(LocateRequest) -> LocateResponse;
        suspect_copies(SuspectCopiesRequest) -> SuspectCopiesResponse;
        add_collection(AddCollectionRequest) -> AddCollectionResponse;
        set_closed(SetClosedRequest) -> SetClosedResponse;
        attach(AttachRequest) -> AttachResponse;
        detach(DetachRequest) -> DetachResponse;
    }

    async fn remove(&self, request: Request<RemoveRequest>) -> Reply<RemoveResponse> {
        Ok(Response::new(remove(Session::of(request)?).await?))
    }
}

service! {
    rules_server::Rules,
    steps {
        add_rule(AddRuleRequest) -> AddRuleResponse;
        get_rule(GetRuleRequest) -> GetRuleResponse;
        list_rules(ListRulesRequest) -> ListRulesResponse;
        update_rule(UpdateRuleRequest) -> UpdateRuleResponse;
        retry_rule(RetryRuleRequest) -> RetryRuleResponse;
        remove_rule(RemoveRuleRequest) -> RemoveRuleResponse;
        add_subscription(AddSubscriptionRequest) -> AddSubscriptionResponse;
        list_subscriptions(ListSubscriptionsRequest) -> ListSubscriptionsResponse;
        remove_subscription(RemoveSubscriptionRequest) -> RemoveSubscriptionResponse;
    }

    async fn wait_rule(&self, request: Request<WaitRuleRequest>) -> Reply<WaitRuleResponse> {
        let (session, WaitRuleRequest { id, wait_millis }) = Session::of(request)?;
        let look = |state: &mut State| Ok(state.rule_info(state.rule(&id)?));
        let rule = wait(&session.leader, wait_millis, look, |rule| rule.state() == RuleState::Ok).await?;
        Ok(Response::new(WaitRuleResponse { rule: Some(rule) }))
    }
}

service! {
    locations_server::Locations,
    steps {
        get_location(GetLocationRequest) -> GetLocationResponse;
        list_locations(ListLocationsRequest) -> ListLocationsResponse;
        declare_lost(DeclareLostRequest) -> DeclareLostResponse;
        start_scrub(StartScrubRequest) -> StartScrubResponse;
        remove_location(RemoveLocationRequest) -> RemoveLocationResponse;
    }

    async fn add_location(&self, request: Request<AddLocationRequest>) -> Reply<AddLocationResponse> {
        steps(request, add_location).await
    }

    async fn update_location(&self, request: Request<UpdateLocationRequest>) -> Reply<UpdateLocationResponse> {
        let (session, request) = Session::of(request)?;
        let agent = request.agent.clone().filter(|_| !request.dry_run);
        let mut warnings = Vec::new();
        if let Some(agent) = &agent {
            let trial = UpdateLocationRequest { dry_run: true, ..request.clone() };
            let check = |state: &mut State| state.update_location(&session.caller, trial).and_then(|_| state.location(&request.name).cloned());
            let location = session.leader.access(check).await?;
            warnings = prepare(&session.leader, agent, &location, true).await?.warnings;
        }
        let response = session.run_once(|state| state.update_location(&session.caller, request)).await?;
        if let Some(agent) = &agent {
            session.leader.wake(agent).await;
        }
        Ok(Response::new(UpdateLocationResponse { warnings, ..response }))
    }
}

service! {
    accounts_server::Accounts,
    steps {
        who_am_i(WhoAmIRequest) -> WhoAmIResponse;
        add_account(AddAccountRequest) -> AddAccountResponse;
        set_role(SetRoleRequest) -> SetRoleResponse;
        list_accounts(ListAccountsRequest) -> ListAccountsResponse;
        remove_account(RemoveAccountRequest) -> RemoveAccountResponse;
        list_tokens(ListTokensRequest) -> ListTokensResponse;
        revoke_token(RevokeTokenRequest) -> RevokeTokenResponse;
        set_scope(SetScopeRequest) -> SetScopeResponse;
        list_scopes(ListScopesRequest) -> ListScopesResponse;
        set_quota(SetQuotaRequest) -> SetQuotaResponse;
        list_quotas(ListQuotasRequest) -> ListQuotasResponse;
    }

    /// Its answer is a secret, so it is not kept for a repeat.
    async fn add_token(&self, request: Request<AddTokenRequest>) -> Reply<AddTokenResponse> {
        let (session, request) = Session::of(request)?;
        let pin = Certificate::from_pem(&self.home.ca)?.fingerprint;
        Ok(Response::new(session.run(|state| state.add_token(&session.caller, request, pin)).await?))
    }
}

service! {
    cluster_server::Cluster,
    steps {
        get_status(GetStatusRequest) -> GetStatusResponse;
        list_tasks(ListTasksRequest) -> ListTasksResponse;
        get_task(GetTaskRequest) -> GetTaskResponse;
        list_agents(ListAgentsRequest) -> ListAgentsResponse;
        remove_agent(RemoveAgentRequest) -> RemoveAgentResponse;
        accept_clock(AcceptClockRequest) -> AcceptClockResponse;
    }

    async fn check(&self, request: Request<CheckRequest>) -> Reply<CheckResponse> {
        let (session, request) = Session::of(request)?;
        Ok(Response::new(check::check(&session.leader, request.deep).await?))
    }

    async fn set_bandwidth(&self, request: Request<SetBandwidthRequest>) -> Reply<SetBandwidthResponse> {
        let (leader, agent) = (extension::<Arc<Leader>, _>(&request)?, request.get_ref().agent.clone());
        let response = step(request, State::set_bandwidth).await?;
        leader.wake(&agent).await;
        Ok(response)
    }

    async fn remove_coordinator(&self, request: Request<RemoveCoordinatorRequest>) -> Reply<RemoveCoordinatorResponse> {
        steps(request, async |session: &Session, request: RemoveCoordinatorRequest| {
            session.leader.remove_coordinator(&request.address).await?;
            session.run_once(|state| {
                state.audit(&request.address);
                Ok(RemoveCoordinatorResponse {})
            }).await
        }).await
    }

    type ExportMetadataStream = BoxStream<'static, Result<ExportMetadataResponse, Status>>;

    async fn export_metadata(&self, request: Request<ExportMetadataRequest>) -> Reply<Self::ExportMetadataStream> {
        let records = Session::of(request)?.0.run(|state| {
            state.audit("all metadata");
            Ok(state.export())
        }).await?;
        let file = drover_net::blocking(|| export::encode(records)).await;
        let parts = (0..file.len()).step_by(FRAME_BYTES).map(move |at| file.slice(at..file.len().min(at + FRAME_BYTES)));
        Ok(Response::new(stream::iter(parts).map(|data| Ok(ExportMetadataResponse { data })).boxed()))
    }
}

service! {
    mirrors_server::Mirrors,
    steps {
        get_mirror(GetMirrorRequest) -> GetMirrorResponse;
        list_mirrors(ListMirrorsRequest) -> ListMirrorsResponse;
        update_mirror(UpdateMirrorRequest) -> UpdateMirrorResponse;
        run_mirror(RunMirrorRequest) -> RunMirrorResponse;
        remove_mirror(RemoveMirrorRequest) -> RemoveMirrorResponse;
    }

    async fn add_mirror(&self, request: Request<AddMirrorRequest>) -> Reply<AddMirrorResponse> {
        steps(request, surveys::add).await
    }

    async fn list_snapshots(&self, request: Request<ListSnapshotsRequest>) -> Reply<ListSnapshotsResponse> {
        steps(request, surveys::snapshots).await
    }

    async fn prune_mirror(&self, request: Request<PruneMirrorRequest>) -> Reply<PruneMirrorResponse> {
        steps(request, surveys::prune).await
    }

    async fn resolve_mirror(&self, request: Request<ResolveMirrorRequest>) -> Reply<ResolveMirrorResponse> {
        steps(request, surveys::resolve).await
    }

    async fn restore_mirror(&self, request: Request<RestoreMirrorRequest>) -> Reply<RestoreMirrorResponse> {
        steps(request, surveys::restore).await
    }

    async fn wait_mirror(&self, request: Request<WaitMirrorRequest>) -> Reply<WaitMirrorResponse> {
        let (session, WaitMirrorRequest { name, run, wait_millis }) = Session::of(request)?;
        let look = |state: &mut State| state.look_at_run(&name, run);
        Ok(Response::new(wait(&session.leader, wait_millis, look, |seen| seen.over).await?))
    }
}

service! {
    dumps_server::Dumps,
    steps {
        set_dump_mode(SetDumpModeRequest) -> SetDumpModeResponse;
        clear_bulk_job(ClearBulkJobRequest) -> ClearBulkJobResponse;
    }

    async fn start_dump(&self, request: Request<StartDumpRequest>) -> Reply<StartDumpResponse> {
        steps(request, dumps::start::dump).await
    }

    async fn start_load(&self, request: Request<StartLoadRequest>) -> Reply<StartLoadResponse> {
        steps(request, dumps::start::load).await
    }

    async fn get_bulk_job(&self, request: Request<GetBulkJobRequest>) -> Reply<GetBulkJobResponse> {
        let (session, GetBulkJobRequest { wait_millis }) = Session::of(request)?;
        let look = |state: &mut State| Ok(GetBulkJobResponse { mode_on: !state.cluster.dumps_off, job: state.bulk_job_info() });
        let over = |seen: &GetBulkJobResponse| seen.job.as_ref().is_none_or(|job| job.finished_ms != 0);
        Ok(Response::new(wait(&session.leader, wait_millis, look, over).await?))
    }
}

/// Serves an agent's call that is a single step on the state.
async fn agent_step<T, R>(request: Request<T>, work: fn(&mut State, &str, T) -> Result<R>) -> Reply<R> {
    let (leader, AgentName(name)) = (extension::<Arc<Leader>, _>(&request)?, extension(&request)?);
    Ok(Response::new(leader.access(|state| work(state, &name, request.into_inner())).await?))
}

#[tonic::async_trait]
impl fleet_server::Fleet for Api {
    async fn join(&self, request: Request<JoinRequest>) -> Reply<JoinResponse> {
        let (leader, request) = (extension::<Arc<Leader>, _>(&request)?, request.into_inner());
        // Certified before the token is spent, so that a bad key costs nothing.
        let join = |state: &mut State| {
            state.token_record(&request.token.parse()?)?;
            drover_proto::check_label("agent", &request.name)?;
            let certificate = self.certify(&request.name, &request.public_key)?;
            state.join(&request).map(|()| certificate)
        };
        let certificate = leader.access(join).await?;
        tracing::info!(target: "audit", "Join: agent {}", request.name);
        Ok(Response::new(JoinResponse { certificate, ca: self.home.ca.clone() }))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<RenewResponse> {
        let (leader, AgentName(name)) = (extension::<Arc<Leader>, _>(&request)?, extension(&request)?);
        let key = leader.access(|state| Ok(state.agent(&name)?.public_key.clone())).await?;
        Ok(Response::new(RenewResponse { certificate: self.certify(&name, &key)? }))
    }

    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Reply<HeartbeatResponse> {
        let (leader, AgentName(name)) = (extension::<Arc<Leader>, _>(&request)?, extension(&request)?);
        let (peer, mut request) = (extension::<Arc<Peer>, _>(&request)?, request.into_inner());
        if let Some(any) = request.address.parse::<SocketAddr>().ok().filter(|address| address.ip().is_unspecified()) {
            request.address = SocketAddr::new(peer.address.ip().to_canonical(), any.port()).to_string();
        }
        Ok(Response::new(leader.access(|state| state.heartbeat(&name, request)).await?))
    }

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportResponse> {
        agent_step(request, State::report).await
    }

    async fn next_batch(&self, request: Request<NextBatchRequest>) -> Reply<NextBatchResponse> {
        agent_step(request, State::next_batch).await
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Reply<ListPartsResponse> {
        agent_step(request, State::list_parts).await
    }

    async fn plan_load(&self, request: Request<PlanLoadRequest>) -> Reply<PlanLoadResponse> {
        agent_step(request, State::plan_load).await
    }
}

impl Api {
    /// Nothing, where operators bring their own certificates.
    fn certify(&self, agent: &str, key: &[u8]) -> Result<String> {
        let issue = |authority: &drover_trust::Authority| {
            authority.issue(key, vec![agent_tls_name(agent)], self.settings.certificate_lifetime)
        };
        self.home.authority.as_ref().map_or(Ok(String::new()), issue)
    }
}

/// Looks again after every event, until what it sees is `done` or the time is up.
async fn wait<T>(
    leader: &Leader,
    millis: u32,
    look: impl Fn(&mut State) -> Result<T>,
    done: impl Fn(&T) -> bool,
) -> Result<T> {
    let deadline = Instant::now() + Duration::from_millis(millis.min(LONGEST_WAIT_MILLIS).into());
    let mut events = leader.events();
    loop {
        events.mark_unchanged();
        let seen = leader.access(&look).await?;
        if done(&seen) || Instant::now() >= deadline {
            return Ok(seen);
        }
        let _ = timeout_at(deadline.min(Instant::now() + Duration::from_secs(1)), events.changed()).await;
    }
}

async fn remove((session, request): (Session, RemoveRequest)) -> Result<RemoveResponse> {
    let (caller, mut removal) = (&session.caller, None);
    loop {
        let step = session.run(|state| {
            if let Some(response) = state.earlier_reply(caller) {
                return Ok(Some(response));
            }
            let removal = match &mut removal {
                Some(removal) => removal,
                None => removal.insert(state.plan_removal(caller, &request)?),
            };
            if request.dry_run {
                return Ok(Some(removal.summary));
            }
            if let Some(first) = request.names.first() {
                state.audit(format_args!("{} names from {}", request.names.len(), drover_text::Escaped(first)));
            }
            let done = (!state.remove_some(caller, removal)?).then_some(removal.summary);
            done.inspect(|summary| state.keep_reply(caller, summary));
            Ok(done)
        });
        if let Some(response) = step.await? {
            return Ok(response);
        }
    }
}

/// Has an agent try a location.
async fn prepare(leader: &Leader, agent: &str, location: &Location, existing: bool) -> Result<PrepareResponse> {
    let request =
        PrepareRequest { term: leader.peek(|state| state.term)?, location: Some(location.config()), existing };
    let answer = leader.ask(agent, PREPARE_TIME, async |mut worker| worker.prepare(request).await).await;
    answer.map_err(final_fault).about(format_args!("agent {agent}"))
}

async fn add_location(session: &Session, request: AddLocationRequest) -> Result<AddLocationResponse> {
    let leader = &session.leader;
    let (mut location, agents) = leader.access(|state| state.new_location(request.spec.unwrap_or_default())).await?;
    let mut prepared = Err(Fault::refused("no agent answers, and a location needs one"));
    for agent in agents.into_iter().take(BUCKET_TRIES) {
        prepared = prepare(leader, &agent, &location, false).await;
        location.agent = agent;
        if prepared.is_ok() {
            break;
        }
    }
    let PrepareResponse { store_id, mut warnings } = prepared?;
    location.store_id = store_id;
    let (name, agent) = (location.name.clone(), location.agent.clone());
    session.run_once(|state| state.insert_location(location)).await?;
    leader.wake(&agent).await;
    let look = |state: &mut State| Ok(state.location_info(state.location(&name)?));
    let info = wait(leader, LONGEST_WAIT_MILLIS, look, |info| info.online || info.trouble.is_some()).await?;
    warnings.extend(info.warnings.iter().cloned());
    warnings.sort();
    warnings.dedup();
    if leader.peek(|state| state.location(&name).is_ok_and(|location| state.has_strange_servers(location)))? {
        warnings.push(format!(
            "another cluster, or a location that is gone, has used this store; what it holds there is left alone, and \
             `drover location scrub {name} --wait` says how much that is"
        ));
    }
    Ok(AddLocationResponse { location: Some(info), warnings })
}
