//! The `vllm.Control` service, which describes the server and its first language model, and aborts
//! calls by their request id.

use tonic::{Request, Response, Status};
use vllm_proto as vllm;

use super::{GrpcState, RpcResult};
use crate::metrics::kv_blocks;
use crate::service::{LanguageModel, ServiceError};

impl GrpcState {
    fn server_info(&self) -> Result<vllm::ServerInfo, ServiceError> {
        let model = self.host.find_model::<LanguageModel>(None)?;
        let capacity = model.engine.capacity();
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
            total_kv_blocks: kv_blocks(&model.engine),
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

/// Implements the `Control` service. The listed methods, which gyre lacks, answer `UNIMPLEMENTED`.
/// The macro wraps the whole `impl`, because `async_trait` cannot see into a macro inside one.
macro_rules! impl_control_except {
    ($($method:ident($request:ident) -> $response:ident;)*) => {
        #[tonic::async_trait]
        impl vllm::control_server::Control for GrpcState {
            async fn get_server_info(
                &self,
                _: Request<vllm::GetServerInfoRequest>,
            ) -> RpcResult<vllm::ServerInfo> {
                Ok(Response::new(self.server_info()?))
            }

            async fn get_model_info(
                &self,
                _: Request<vllm::GetModelInfoRequest>,
            ) -> RpcResult<vllm::ModelInfo> {
                Ok(Response::new(self.model_info()?))
            }

            async fn abort(
                &self,
                request: Request<vllm::AbortRequest>,
            ) -> RpcResult<vllm::AbortResponse> {
                self.aborts.abort(&request.get_ref().request_ids);
                Ok(Response::new(vllm::AbortResponse {}))
            }

            $(async fn $method(&self, _: Request<vllm::$request>) -> RpcResult<vllm::$response> {
                Err(Status::unimplemented(concat!("gyre has no ", stringify!($method))))
            })*
        }
    };
}

impl_control_except! {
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
