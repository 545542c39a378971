//! A method for each call of the API, and a stream for each paged list.

use drover_net::call;
use drover_proto::{
    Result,
    v1::{
        accounts_client::AccountsClient, cluster_client::ClusterClient, dumps_client::DumpsClient,
        files_client::FilesClient, locations_client::LocationsClient, mirrors_client::MirrorsClient,
        rules_client::RulesClient, *,
    },
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::Client;

macro_rules! calls {
    ($($service:ident { $($method:ident($request:ty) -> $response:ty;)* })*) => {
        impl Client {$($(
            #[doc = concat!("Calls [`", stringify!($service), "::", stringify!($method), "`].")]
            pub async fn $method(&self, request: $request) -> Result<$response> {
                call!(self.coordinators, $service, $method, request).await
            }
        )*)*}
    };
}

calls! {
    FilesClient {
        stat(StatRequest) -> StatResponse;
        list_files(ListFilesRequest) -> ListFilesResponse;
        list_collections(ListCollectionsRequest) -> ListCollectionsResponse;
        begin_put(BeginPutRequest) -> BeginPutResponse;
        plan_upload(PlanUploadRequest) -> PlanUploadResponse;
        commit_upload(CommitUploadRequest) -> CommitUploadResponse;
        locate(LocateRequest) -> LocateResponse;
        suspect_copies(SuspectCopiesRequest) -> SuspectCopiesResponse;
        remove(RemoveRequest) -> RemoveResponse;
        add_collection(AddCollectionRequest) -> AddCollectionResponse;
        set_closed(SetClosedRequest) -> SetClosedResponse;
        attach(AttachRequest) -> AttachResponse;
        detach(DetachRequest) -> DetachResponse;
    }
    RulesClient {
        add_rule(AddRuleRequest) -> AddRuleResponse;
        get_rule(GetRuleRequest) -> GetRuleResponse;
        list_rules(ListRulesRequest) -> ListRulesResponse;
        wait_rule(WaitRuleRequest) -> WaitRuleResponse;
        update_rule(UpdateRuleRequest) -> UpdateRuleResponse;
        retry_rule(RetryRuleRequest) -> RetryRuleResponse;
        remove_rule(RemoveRuleRequest) -> RemoveRuleResponse;
        add_subscription(AddSubscriptionRequest) -> AddSubscriptionResponse;
        list_subscriptions(ListSubscriptionsRequest) -> ListSubscriptionsResponse;
        remove_subscription(RemoveSubscriptionRequest) -> RemoveSubscriptionResponse;
    }
    LocationsClient {
        add_location(AddLocationRequest) -> AddLocationResponse;
        get_location(GetLocationRequest) -> GetLocationResponse;
        list_locations(ListLocationsRequest) -> ListLocationsResponse;
        update_location(UpdateLocationRequest) -> UpdateLocationResponse;
        declare_lost(DeclareLostRequest) -> DeclareLostResponse;
        start_scrub(StartScrubRequest) -> StartScrubResponse;
        remove_location(RemoveLocationRequest) -> RemoveLocationResponse;
    }
    AccountsClient {
        who_am_i(WhoAmIRequest) -> WhoAmIResponse;
        add_account(AddAccountRequest) -> AddAccountResponse;
        set_role(SetRoleRequest) -> SetRoleResponse;
        list_accounts(ListAccountsRequest) -> ListAccountsResponse;
        remove_account(RemoveAccountRequest) -> RemoveAccountResponse;
        add_token(AddTokenRequest) -> AddTokenResponse;
        list_tokens(ListTokensRequest) -> ListTokensResponse;
        revoke_token(RevokeTokenRequest) -> RevokeTokenResponse;
        set_scope(SetScopeRequest) -> SetScopeResponse;
        list_scopes(ListScopesRequest) -> ListScopesResponse;
        set_quota(SetQuotaRequest) -> SetQuotaResponse;
        list_quotas(ListQuotasRequest) -> ListQuotasResponse;
    }
    MirrorsClient {
        add_mirror(AddMirrorRequest) -> AddMirrorResponse;
        get_mirror(GetMirrorRequest) -> GetMirrorResponse;
        list_mirrors(ListMirrorsRequest) -> ListMirrorsResponse;
        update_mirror(UpdateMirrorRequest) -> UpdateMirrorResponse;
        run_mirror(RunMirrorRequest) -> RunMirrorResponse;
        wait_mirror(WaitMirrorRequest) -> WaitMirrorResponse;
        list_snapshots(ListSnapshotsRequest) -> ListSnapshotsResponse;
        prune_mirror(PruneMirrorRequest) -> PruneMirrorResponse;
        resolve_mirror(ResolveMirrorRequest) -> ResolveMirrorResponse;
        restore_mirror(RestoreMirrorRequest) -> RestoreMirrorResponse;
        remove_mirror(RemoveMirrorRequest) -> RemoveMirrorResponse;
    }
    DumpsClient {
        set_dump_mode(SetDumpModeRequest) -> SetDumpModeResponse;
        start_dump(StartDumpRequest) -> StartDumpResponse;
        start_load(StartLoadRequest) -> StartLoadResponse;
        get_bulk_job(GetBulkJobRequest) -> GetBulkJobResponse;
        clear_bulk_job(ClearBulkJobRequest) -> ClearBulkJobResponse;
    }
    ClusterClient {
        get_status(GetStatusRequest) -> GetStatusResponse;
        check(CheckRequest) -> CheckResponse;
        list_tasks(ListTasksRequest) -> ListTasksResponse;
        get_task(GetTaskRequest) -> GetTaskResponse;
        list_agents(ListAgentsRequest) -> ListAgentsResponse;
        set_bandwidth(SetBandwidthRequest) -> SetBandwidthResponse;
        remove_agent(RemoveAgentRequest) -> RemoveAgentResponse;
        accept_clock(AcceptClockRequest) -> AcceptClockResponse;
        remove_coordinator(RemoveCoordinatorRequest) -> RemoveCoordinatorResponse;
        export_metadata(ExportMetadataRequest) -> tonic::Streaming<ExportMetadataResponse>;
    }
}

macro_rules! lists {
    ($($items:ident: $method:ident($request:ty) -> $item:ty;)*) => {
        impl Client {$(
            #[doc = concat!("Every item of [`Client::", stringify!($method), "`]. The next page is fetched while one is being used.")]
            pub fn $items(&self, request: $request) -> BoxStream<'static, Result<$item>> {
                let client = self.clone();
                let fetch = move |request: $request| {
                    let client = client.clone();
                    tokio::spawn(async move { client.$method(request.clone()).await.map(|page| (request, page)) })
                };
                let pages = stream::try_unfold(Some(fetch(request)), move |fetching| {
                    let fetch = fetch.clone();
                    async move {
                        let Some(fetching) = fetching else { return Ok::<_, crate::Fault>(None) };
                        let (mut request, page) = fetching.await.map_err(|error| crate::Fault::internal(error.to_string()))??;
                        request.page_token = page.next_page_token;
                        Ok(Some((stream::iter(page.$items).map(Ok), (!request.page_token.is_empty()).then(|| fetch(request)))))
                    }
                });
                pages.try_flatten().boxed()
            }
        )*}
    };
}

lists! {
    files: list_files(ListFilesRequest) -> FileInfo;
    collections: list_collections(ListCollectionsRequest) -> CollectionInfo;
    rules: list_rules(ListRulesRequest) -> RuleInfo;
    subscriptions: list_subscriptions(ListSubscriptionsRequest) -> Subscription;
    locations: list_locations(ListLocationsRequest) -> LocationInfo;
    accounts: list_accounts(ListAccountsRequest) -> AccountInfo;
    tokens: list_tokens(ListTokensRequest) -> TokenInfo;
    scopes: list_scopes(ListScopesRequest) -> ScopeInfo;
    quotas: list_quotas(ListQuotasRequest) -> QuotaInfo;
    mirrors: list_mirrors(ListMirrorsRequest) -> MirrorInfo;
    tasks: list_tasks(ListTasksRequest) -> TaskInfo;
    agents: list_agents(ListAgentsRequest) -> AgentInfo;
}

impl Client {
    /// The files and directories of a name, without their copies.
    pub(crate) fn specs(&self, name: bytes::Bytes) -> BoxStream<'static, Result<FileSpec>> {
        let request =
            ListFilesRequest { name, page_size: 8192, directories: true, brief: true, ..ListFilesRequest::default() };
        self.files(request).map_ok(|file| file.spec.unwrap_or_default()).boxed()
    }
}
