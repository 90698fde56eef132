//! The `gyre.v1.Gyre` service: generation with gyre's own controls, likelihoods and puzzles.

use tonic::{Request, Response};

use super::generate::GenerateCall;
use super::proto::gyre_server::Gyre;
use super::proto::{GenerateRequest, GenerateResponse, LikelihoodRequest, LikelihoodResponse};
use super::proto::{SolveEvent, SolveRequest, SolveResponse};
use super::{GrpcState, RpcResult, RpcStream, likelihood, solve};

#[tonic::async_trait]
impl Gyre for GrpcState {
    type GenerateStreamStream = RpcStream<GenerateResponse>;
    type SolveStreamStream = RpcStream<SolveEvent>;

    async fn generate(&self, request: Request<GenerateRequest>) -> RpcResult<GenerateResponse> {
        Ok(Response::new(GenerateCall::unary(self, request).await?))
    }

    async fn generate_stream(
        &self,
        request: Request<GenerateRequest>,
    ) -> RpcResult<Self::GenerateStreamStream> {
        Ok(Response::new(GenerateCall::streaming(self, request).await?))
    }

    async fn solve(&self, request: Request<SolveRequest>) -> RpcResult<SolveResponse> {
        Ok(Response::new(solve::unary(self, request).await?))
    }

    async fn solve_stream(
        &self,
        request: Request<SolveRequest>,
    ) -> RpcResult<Self::SolveStreamStream> {
        Ok(Response::new(solve::streaming(self, request).await?))
    }

    async fn likelihood(
        &self,
        request: Request<LikelihoodRequest>,
    ) -> RpcResult<LikelihoodResponse> {
        Ok(Response::new(likelihood::score_completion(self, request).await?))
    }
}
