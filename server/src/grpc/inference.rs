//! The `vllm.Inference` service. Each call runs as a `gyre.v1.Gyre` call that sets no controls, and
//! only vLLM's part of the response is returned.

use futures_util::{StreamExt, TryStreamExt};
use tonic::{Request, Response};
use vllm_proto::inference_server::Inference;
use vllm_proto::{GenerateRequest, GenerateResponse};

use super::generate::GenerateCall;
use super::{GrpcState, RpcResult, RpcStream, proto};

#[tonic::async_trait]
impl Inference for GrpcState {
    type GenerateStreamStream = RpcStream<GenerateResponse>;

    async fn generate(&self, request: Request<GenerateRequest>) -> RpcResult<GenerateResponse> {
        Ok(Response::new(to_vllm_response(
            GenerateCall::unary(self, to_gyre_request(request)).await?,
        )))
    }

    async fn generate_stream(
        &self,
        request: Request<GenerateRequest>,
    ) -> RpcResult<Self::GenerateStreamStream> {
        Ok(Response::new(
            GenerateCall::streaming(self, to_gyre_request(request))
                .await?
                .map_ok(to_vllm_response)
                .boxed(),
        ))
    }
}

fn to_gyre_request(request: Request<GenerateRequest>) -> Request<proto::GenerateRequest> {
    request.map(|message| proto::GenerateRequest { request: Some(message), ..Default::default() })
}

fn to_vllm_response(message: proto::GenerateResponse) -> GenerateResponse {
    message.response.unwrap_or_default()
}
