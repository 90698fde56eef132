//! `vllm.Inference`: our own generation, with no controls and less in the response.

use futures_util::{StreamExt, TryStreamExt};
use tonic::{Request, Response};
use vllm_proto::inference_server::Inference;
use vllm_proto::{GenerateRequest, GenerateResponse};

use super::call::Call;
use super::{Answer, Grpc, Stream, proto};

#[tonic::async_trait]
impl Inference for Grpc {
    type GenerateStreamStream = Stream<GenerateResponse>;

    async fn generate(&self, request: Request<GenerateRequest>) -> Answer<GenerateResponse> {
        Ok(Response::new(unwrap(Call::whole(self, wrap(request)).await?)))
    }

    async fn generate_stream(
        &self,
        request: Request<GenerateRequest>,
    ) -> Answer<Self::GenerateStreamStream> {
        Ok(Response::new(Call::stream(self, wrap(request)).await?.map_ok(unwrap).boxed()))
    }
}

fn wrap(request: Request<GenerateRequest>) -> Request<proto::GenerateRequest> {
    request.map(|theirs| proto::GenerateRequest { request: Some(theirs), ..Default::default() })
}

fn unwrap(ours: proto::GenerateResponse) -> GenerateResponse {
    ours.response.unwrap_or_default()
}
