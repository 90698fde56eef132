//! `vllm.Control`: what the server and its first language model are, and aborting by id.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use tokio::sync::oneshot;
use tonic::{Request, Response, Status};
use vllm_proto as vllm;

use super::{Answer, Grpc};
use crate::metrics::kv_blocks;
use crate::service::{LanguageModel, ServiceError};

const MAX_ID_BYTES: usize = 1024;

/// The calls that have an id. It is their clients' own, so several may have the same.
#[derive(Default)]
pub(super) struct Aborts(Mutex<Vec<(String, oneshot::Sender<()>)>>);

impl Aborts {
    /// The receiver wakes when this id is aborted.
    pub(super) fn enlist(&self, id: &str) -> Result<oneshot::Receiver<()>, ServiceError> {
        if id.len() > MAX_ID_BYTES {
            return Err(ServiceError::invalid(
                "request_id",
                format!("has at most {MAX_ID_BYTES} bytes"),
            ));
        }
        let (sender, receiver) = oneshot::channel();
        let mut calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        calls.retain(|(_, call)| !call.is_closed());
        calls.push((id.to_owned(), sender));
        Ok(receiver)
    }

    fn abort(&self, ids: &[String]) {
        let ids: HashSet<_> = ids.iter().filter(|id| !id.is_empty()).collect();
        let mut calls = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (_, call) in calls.extract_if(.., |(id, _)| ids.contains(&*id)) {
            call.send(()).ok();
        }
    }
}

impl Grpc {
    fn server_info(&self) -> Result<vllm::ServerInfo, ServiceError> {
        let model = self.host.find_model::<LanguageModel>(None)?;
        let (engine, capacity) = (&model.engine, model.engine.capacity());
        Ok(vllm::ServerInfo {
            engine_version: concat!("gyre ", env!("CARGO_PKG_VERSION")).into(),
            api_version: "vllm".into(),
            proto_version: vllm::VERSION.into(),
            instance_id: self.instance_id.clone(),
            parallelism: Some(vllm::ParallelismInfo {
                tensor_parallel_size: 1,
                pipeline_parallel_size: 1,
                data_parallel_size: 1,
                data_parallel_rank: 0,
                decode_context_parallel_size: 1,
                world_size: 1,
                data_parallel_size_local: 1,
            }),
            max_model_len: model.usable_context() as u32,
            kv_block_size: capacity.page_tokens as u32,
            effective_attention_block_size: Some(capacity.page_tokens as u64),
            total_kv_blocks: kv_blocks(engine),
            max_running_requests: capacity.max_num_seqs as u64,
            max_batched_tokens: capacity.max_num_batched_tokens as u64,
            max_loras: 0,
            rl_capabilities: None,
        })
    }

    fn model_info(&self) -> Result<vllm::ModelInfo, ServiceError> {
        let model = self.host.find_model::<LanguageModel>(None)?;
        Ok(vllm::ModelInfo {
            model_id: model.root.clone(),
            served_model_name: model.name.clone(),
            supports_text_input: true,
            supports_token_ids_input: true,
            ..Default::default()
        })
    }
}

/// Implements the service, given the methods that gyre lacks. It wraps the whole `impl`, because
/// `async_trait` does not see what a macro inside one expands to.
macro_rules! control_without {
    ($($method:ident($request:ident) -> $response:ident;)*) => {
        #[tonic::async_trait]
        impl vllm::control_server::Control for Grpc {
            async fn get_server_info(
                &self,
                _: Request<vllm::GetServerInfoRequest>,
            ) -> Answer<vllm::ServerInfo> {
                Ok(Response::new(self.server_info()?))
            }

            async fn get_model_info(
                &self,
                _: Request<vllm::GetModelInfoRequest>,
            ) -> Answer<vllm::ModelInfo> {
                Ok(Response::new(self.model_info()?))
            }

            async fn abort(&self, ids: Request<vllm::AbortRequest>) -> Answer<vllm::AbortResponse> {
                self.aborts.abort(&ids.get_ref().request_ids);
                Ok(Response::new(vllm::AbortResponse {}))
            }

            $(async fn $method(&self, _: Request<vllm::$request>) -> Answer<vllm::$response> {
                Err(Status::unimplemented(concat!("gyre has no ", stringify!($method))))
            })*
        }
    };
}

control_without! {
    shutdown(ShutdownRequest) -> ShutdownResponse;
    load_lora(LoadLoraRequest) -> LoadLoraResponse;
    unload_lora(UnloadLoraRequest) -> UnloadLoraResponse;
    list_loras(ListLorasRequest) -> ListLorasResponse;
    get_kv_event_sources(GetKvEventSourcesRequest) -> GetKvEventSourcesResponse;
    pause_generation(PauseGenerationRequest) -> PauseGenerationResponse;
    resume_generation(ResumeGenerationRequest) -> ResumeGenerationResponse;
    is_paused(IsPausedRequest) -> IsPausedResponse;
    sleep(SleepRequest) -> SleepResponse;
    wake_up(WakeUpRequest) -> WakeUpResponse;
    is_sleeping(IsSleepingRequest) -> IsSleepingResponse;
    init_weight_transfer_engine(InitWeightTransferEngineRequest) -> InitWeightTransferEngineResponse;
    start_weight_update(StartWeightUpdateRequest) -> StartWeightUpdateResponse;
    start_draft_weight_update(StartDraftWeightUpdateRequest) -> StartDraftWeightUpdateResponse;
    update_weights(UpdateWeightsRequest) -> UpdateWeightsResponse;
    finish_weight_update(FinishWeightUpdateRequest) -> FinishWeightUpdateResponse;
    update_weight_version(UpdateWeightVersionRequest) -> UpdateWeightVersionResponse;
    get_weight_version(GetWeightVersionRequest) -> GetWeightVersionResponse;
}
