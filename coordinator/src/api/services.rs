//! Every method of the coordinator's services. This and its `.proto` file are the only places that name a method.

use std::sync::Arc;

use drover_net::sized;
use drover_proto::{Result, v1::*};
use drover_trust::Certificate;
use futures::stream::BoxStream;
use prost::Message;
use tonic::{Request, Response, Status, service::Routes};

use super::{
    backups, check, cluster, dumps, files as file_calls, fleet, history, locations, mirrors, rules,
    session::{AgentName, Session, extension},
};
use crate::{
    accounts::Caller,
    admin, files,
    home::Home,
    leader::Leader,
    past::{self, View},
    settings::Settings,
    state::State,
    status,
};

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
struct Api {
    home: Arc<Home>,
    settings: Arc<Settings>,
}

pub fn add_services(routes: Routes, home: Arc<Home>, settings: Arc<Settings>) -> Routes {
    let api = Api { home, settings };
    routes
        .add_service(sized!(files_server::FilesServer::new(api.clone())))
        .add_service(sized!(history_server::HistoryServer::new(api.clone())))
        .add_service(sized!(rules_server::RulesServer::new(api.clone())))
        .add_service(sized!(locations_server::LocationsServer::new(api.clone())))
        .add_service(sized!(accounts_server::AccountsServer::new(api.clone())))
        .add_service(sized!(cluster_server::ClusterServer::new(api.clone())))
        .add_service(sized!(mirrors_server::MirrorsServer::new(api.clone())))
        .add_service(sized!(dumps_server::DumpsServer::new(api.clone())))
        .add_service(sized!(fleet_server::FleetServer::new(api)))
}

/// A quick look at a snapshot.
async fn read<T, R>(request: Request<T>, work: fn(&State, &Caller, T) -> Result<R>) -> Result<R> {
    let session: Session = extension(&request)?;
    work(&session.leader.snapshot()?, &session.caller, request.into_inner())
}

/// A look at a snapshot that may take long.
async fn scan<T: Send + 'static, R: Send + 'static>(
    request: Request<T>,
    work: fn(&State, T) -> Result<R>,
) -> Result<R> {
    let session: Session = extension(&request)?;
    session.leader.scan(move |state| work(state, request.into_inner())).await
}

/// One transaction.
async fn write<T, R: Message + Default>(
    request: Request<T>,
    work: fn(&mut State, &Caller, T) -> Result<R>,
) -> Result<R> {
    let session: Session = extension(&request)?;
    session.transact_once(|state| work(state, &session.caller, request.into_inner())).await
}

/// A handler that is written out.
async fn call<T, R>(request: Request<T>, handler: impl AsyncFnOnce(&Session, T) -> Result<R>) -> Result<R> {
    handler(&extension(&request)?, request.into_inner()).await
}

/// The same for one that works before its last transaction. A repeat gets the first answer, and does none of that.
async fn call_once<T, R: Message + Default>(
    request: Request<T>,
    handler: impl AsyncFnOnce(&Session, T) -> Result<R>,
) -> Result<R> {
    let session: Session = extension(&request)?;
    match session.leader.change(|state| state.replies.earlier(&session.caller)).await? {
        Some(response) => Ok(response),
        None => handler(&session, request.into_inner()).await,
    }
}

/// One transaction for an agent.
async fn agent_write<T, R>(request: Request<T>, work: fn(&mut State, &str, T) -> Result<R>) -> Result<R> {
    let leader: Arc<Leader> = extension(&request)?;
    let AgentName(name) = extension(&request)?;
    leader.transact(|state| work(state, &name, request.into_inner())).await
}

/// The same for one that may change thousands of entries.
async fn agent_bulk_write<T, R>(request: Request<T>, work: fn(&mut State, &str, T) -> Result<R>) -> Result<R> {
    let leader: Arc<Leader> = extension(&request)?;
    let AgentName(name) = extension(&request)?;
    leader.transact_bulk(|state| work(state, &name, request.into_inner())).await
}

/// Implements a service. Each line is `method(Request) -> Response: how(handler);`, where `how` is a function above.
macro_rules! service {
    ($service:path { $($method:ident($request:ty) -> $response:ty: $how:ident($handler:expr);)* } $($written_out:tt)*) => {
        #[tonic::async_trait]
        impl $service for Api {
            $(async fn $method(&self, request: Request<$request>) -> Reply<$response> {
                Ok(Response::new($how(request, $handler).await?))
            })*
            $($written_out)*
        }
    };
}

service! {
    files_server::Files {
        stat(StatRequest) -> StatResponse:
            read(|state, _, request| files::stat(&state.data, request));
        list_files(ListFilesRequest) -> ListFilesResponse:
            call(file_calls::list);
        list_collections(ListCollectionsRequest) -> ListCollectionsResponse:
            scan(|state, request| files::list_collections(state.base(), request));
        begin_put(BeginPutRequest) -> BeginPutResponse:
            call(file_calls::begin_put);
        plan_upload(PlanUploadRequest) -> PlanUploadResponse:
            call(file_calls::plan_upload);
        commit_upload(CommitUploadRequest) -> CommitUploadResponse:
            write(|state, caller, request| files::commit_upload(&mut state.data, caller, request));
        locate(LocateRequest) -> LocateResponse:
            scan(|state, request| past::locate(state.base(), request, rand::random()));
        suspect_copies(SuspectCopiesRequest) -> SuspectCopiesResponse:
            write(|state, _, request| files::suspect_copies(&mut state.data.base, request));
        remove(RemoveRequest) -> RemoveResponse:
            call(file_calls::remove);
        add_collection(AddCollectionRequest) -> AddCollectionResponse:
            write(|state, caller, request| files::add_collection(&mut state.data, caller, request));
        set_closed(SetClosedRequest) -> SetClosedResponse:
            write(|state, caller, request| files::set_closed(&mut state.data.base, caller, request));
        attach(AttachRequest) -> AttachResponse:
            write(|state, caller, request| files::attach(&mut state.data, caller, request));
        detach(DetachRequest) -> DetachResponse:
            write(|state, caller, request| files::detach(&mut state.data, caller, request));
    }
}

service! {
    history_server::History {
        list_versions(ListVersionsRequest) -> ListVersionsResponse:
            scan(|state, request| past::list_versions(state.base(), request));
        open_view(OpenViewRequest) -> OpenViewResponse: call(history::open_view);
        keep_view(KeepViewRequest) -> KeepViewResponse:
            write(|state, caller, request| {
                View::parse(&request.view)?.keep(&mut state.data.base, &caller.account)?;
                Ok(KeepViewResponse {})
            });
        close_view(CloseViewRequest) -> CloseViewResponse:
            write(|state, _, request| {
                state.data.base.history.views.close(View::parse(&request.view)?.id());
                Ok(CloseViewResponse {})
            });
        restore_files(RestoreFilesRequest) -> RestoreFilesResponse: call_once(history::restore);
        move_files(MoveFilesRequest) -> MoveFilesResponse: call_once(history::move_files);
        copy_files(CopyFilesRequest) -> CopyFilesResponse: call_once(history::copy_files);
        add_dataset_snapshot(AddDatasetSnapshotRequest) -> AddDatasetSnapshotResponse:
            write(|state, caller, request| past::add_snapshot(&mut state.data, caller, request));
        list_dataset_snapshots(ListDatasetSnapshotsRequest) -> ListDatasetSnapshotsResponse:
            scan(|state, request| past::list_snapshots(state.base(), request));
        remove_dataset_snapshots(RemoveDatasetSnapshotsRequest) -> RemoveDatasetSnapshotsResponse:
            write(|state, caller, request| past::remove_snapshots(&mut state.data.base, caller, request));
    }
}

service! {
    rules_server::Rules {
        add_rule(AddRuleRequest) -> AddRuleResponse:
            call(rules::add);
        get_rule(GetRuleRequest) -> GetRuleResponse:
            read(|State { data, .. }, _, request| {
                Ok(GetRuleResponse { rule: Some(data.rules.info_of(&data.base, &request.id)?) })
            });
        list_rules(ListRulesRequest) -> ListRulesResponse:
            scan(|State { data, .. }, request| data.rules.list(&data.base, request));
        wait_rule(WaitRuleRequest) -> WaitRuleResponse:
            call(rules::wait);
        update_rule(UpdateRuleRequest) -> UpdateRuleResponse:
            call(rules::update);
        retry_rule(RetryRuleRequest) -> RetryRuleResponse:
            call_once(rules::retry);
        remove_rule(RemoveRuleRequest) -> RemoveRuleResponse:
            write(|State { data, .. }, caller, request| data.rules.remove(&mut data.base, caller, request));
        add_subscription(AddSubscriptionRequest) -> AddSubscriptionResponse:
            write(|State { data, .. }, caller, request| data.rules.add_subscription(&mut data.base, caller, request));
        list_subscriptions(ListSubscriptionsRequest) -> ListSubscriptionsResponse:
            read(|State { data, .. }, _, request| data.rules.list_subscriptions(request));
        remove_subscription(RemoveSubscriptionRequest) -> RemoveSubscriptionResponse:
            write(|State { data, .. }, caller, request| {
                data.rules.remove_subscription(&mut data.base.cx, caller, request)
            });
    }
}

service! {
    locations_server::Locations {
        add_location(AddLocationRequest) -> AddLocationResponse:
            call_once(locations::add);
        get_location(GetLocationRequest) -> GetLocationResponse:
            scan(|state, request| {
                let location = state.base().locations.named(&request.name)?;
                Ok(GetLocationResponse { location: Some(status::location_info(state, location)) })
            });
        list_locations(ListLocationsRequest) -> ListLocationsResponse:
            scan(status::list_locations);
        update_location(UpdateLocationRequest) -> UpdateLocationResponse:
            call(locations::update);
        declare_lost(DeclareLostRequest) -> DeclareLostResponse:
            call_once(locations::declare_lost);
        start_scrub(StartScrubRequest) -> StartScrubResponse:
            write(|state, _, request| {
                let id = state.kinds.scrubs.start(&mut state.data.base, &request)?;
                Ok(StartScrubResponse { location: status::changed_location_info(state, id) })
            });
        remove_location(RemoveLocationRequest) -> RemoveLocationResponse:
            call_once(locations::remove);
    }
}

service! {
    accounts_server::Accounts {
        who_am_i(WhoAmIRequest) -> WhoAmIResponse:
            read(|_, caller, _| Ok(WhoAmIResponse { account: Some(caller.info()) }));
        add_account(AddAccountRequest) -> AddAccountResponse:
            write(|State { data, .. }, _, request| data.base.accounts.add(&mut data.base.cx, request));
        set_role(SetRoleRequest) -> SetRoleResponse:
            write(|State { data, .. }, _, request| data.base.accounts.set_role(&mut data.base.cx, request));
        list_accounts(ListAccountsRequest) -> ListAccountsResponse:
            read(|state, _, request| state.base().accounts.list(request));
        remove_account(RemoveAccountRequest) -> RemoveAccountResponse:
            write(|state, _, request| admin::remove_account(&mut state.data, request));
        list_tokens(ListTokensRequest) -> ListTokensResponse:
            read(|state, caller, request| state.base().accounts.list_tokens(caller, request));
        revoke_token(RevokeTokenRequest) -> RevokeTokenResponse:
            write(|State { data, .. }, caller, request| {
                data.base.accounts.revoke_token(&mut data.base.cx, caller, request)
            });
        set_scope(SetScopeRequest) -> SetScopeResponse:
            write(|State { data, .. }, caller, request| admin::set_scope(&mut data.base, caller, request));
        list_scopes(ListScopesRequest) -> ListScopesResponse:
            read(|state, _, request| state.base().accounts.list_scopes(&state.base().cx.clock, request));
        set_quota(SetQuotaRequest) -> SetQuotaResponse:
            write(|state, _, request| admin::set_quota(&mut state.data, request));
        list_quotas(ListQuotasRequest) -> ListQuotasResponse:
            scan(|state, request| admin::list_quotas(state.base(), request));
    }

    /// Its answer is a secret, so it is not kept for a repeat.
    async fn add_token(&self, request: Request<AddTokenRequest>) -> Reply<AddTokenResponse> {
        let session: Session = extension(&request)?;
        let ca = Certificate::from_pem(&self.home.ca)?.fingerprint;
        Ok(Response::new(cluster::add_token(&session, request.into_inner(), ca).await?))
    }
}

service! {
    cluster_server::Cluster {
        get_status(GetStatusRequest) -> GetStatusResponse:
            call(cluster::get_status);
        check(CheckRequest) -> CheckResponse:
            call(check::check);
        list_tasks(ListTasksRequest) -> ListTasksResponse:
            scan(State::list_tasks);
        get_task(GetTaskRequest) -> GetTaskResponse:
            read(|state, _, request| state.get_task(request));
        list_agents(ListAgentsRequest) -> ListAgentsResponse:
            read(|state, _, request| admin::list_agents(state.base(), request));
        set_bandwidth(SetBandwidthRequest) -> SetBandwidthResponse:
            call(cluster::set_bandwidth);
        remove_agent(RemoveAgentRequest) -> RemoveAgentResponse:
            write(|state, _, request| admin::remove_agent(&mut state.data.base, request));
        rename_agent(RenameAgentRequest) -> RenameAgentResponse:
            write(|state, _, request| admin::rename_agent(state, request));
        wait_backup(WaitBackupRequest) -> WaitBackupResponse: call(backups::wait);
        update_backup(UpdateBackupRequest) -> UpdateBackupResponse: call_once(backups::update);
        accept_clock(AcceptClockRequest) -> AcceptClockResponse:
            call(cluster::accept_clock);
        remove_coordinator(RemoveCoordinatorRequest) -> RemoveCoordinatorResponse:
            call_once(cluster::remove_coordinator);
        export_metadata(ExportMetadataRequest) -> Self::ExportMetadataStream:
            call(cluster::export_metadata);
    }

    type ExportMetadataStream = BoxStream<'static, Result<ExportMetadataResponse, Status>>;
}

service! {
    mirrors_server::Mirrors {
        add_mirror(AddMirrorRequest) -> AddMirrorResponse:
            call_once(mirrors::add);
        get_mirror(GetMirrorRequest) -> GetMirrorResponse:
            read(|state, _, request| {
                Ok(GetMirrorResponse { mirror: Some(state.kinds.mirrors.named(&request.name)?.info(state.base())) })
            });
        list_mirrors(ListMirrorsRequest) -> ListMirrorsResponse:
            scan(|state, request| state.kinds.mirrors.list(state.base(), request));
        update_mirror(UpdateMirrorRequest) -> UpdateMirrorResponse:
            write(|state, _, request| state.kinds.mirrors.update(&mut state.data.base, request));
        run_mirror(RunMirrorRequest) -> RunMirrorResponse:
            write(|state, _, request| state.kinds.mirrors.run(&mut state.data.base, request));
        wait_mirror(WaitMirrorRequest) -> WaitMirrorResponse:
            call(mirrors::wait);
        list_snapshots(ListSnapshotsRequest) -> ListSnapshotsResponse:
            call(mirrors::list_snapshots);
        prune_mirror(PruneMirrorRequest) -> PruneMirrorResponse:
            call_once(mirrors::prune);
        resolve_mirror(ResolveMirrorRequest) -> ResolveMirrorResponse:
            call_once(mirrors::resolve);
        restore_mirror(RestoreMirrorRequest) -> RestoreMirrorResponse:
            call_once(mirrors::restore);
        remove_mirror(RemoveMirrorRequest) -> RemoveMirrorResponse:
            write(|state, _, request| state.kinds.mirrors.remove(&mut state.data.base, request));
    }
}

service! {
    dumps_server::Dumps {
        set_dump_mode(SetDumpModeRequest) -> SetDumpModeResponse:
            write(|state, _, request| Ok(state.kinds.dumps.set_mode(&mut state.data.base.cx, request)));
        start_dump(StartDumpRequest) -> StartDumpResponse:
            call_once(dumps::start_dump);
        start_load(StartLoadRequest) -> StartLoadResponse:
            call_once(dumps::start_load);
        list_load_changes(ListLoadChangesRequest) -> ListLoadChangesResponse:
            call(dumps::list_load_changes);
        find_dumps(FindDumpsRequest) -> FindDumpsResponse:
            call(dumps::find_dumps);
        get_bulk_job(GetBulkJobRequest) -> GetBulkJobResponse:
            call(dumps::get_job);
        clear_bulk_job(ClearBulkJobRequest) -> ClearBulkJobResponse:
            write(|state, _, request| state.kinds.dumps.clear_job(&mut state.data.base, request));
    }
}

service! {
    fleet_server::Fleet {
        report(ReportRequest) -> ReportResponse:
            agent_bulk_write(State::report);
        list_parts(ListPartsRequest) -> ListPartsResponse:
            agent_write(|state, agent, request| state.kinds.dumps.list_parts(state.base(), agent, request));
    }

    async fn next_batch(&self, request: Request<NextBatchRequest>) -> Reply<NextBatchResponse> {
        let answer = agent_write(request, |state, agent, request| {
            state.kinds.dumps.next_batch(&mut state.data, agent, request)
        });
        Ok(Response::new(answer.await?.into_result()?))
    }

    async fn plan_load(&self, request: Request<PlanLoadRequest>) -> Reply<PlanLoadResponse> {
        let answer = agent_write(request, |state, agent, request| {
            state.kinds.dumps.plan_load(&mut state.data, agent, request)
        });
        Ok(Response::new(answer.await?.into_result()?))
    }

    async fn join(&self, request: Request<JoinRequest>) -> Reply<JoinResponse> {
        Ok(Response::new(fleet::join(&self.home, &self.settings, request).await?))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<RenewResponse> {
        Ok(Response::new(fleet::renew(&self.home, &self.settings, &request)?))
    }

    async fn heartbeat(&self, mut request: Request<HeartbeatRequest>) -> Reply<HeartbeatResponse> {
        fleet::complete_address(&mut request)?; fleet::pass_agents_term(&request)?;
        Ok(Response::new(agent_write(request, State::heartbeat).await?))
    }
}
