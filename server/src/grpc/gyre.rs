//! `gyre.v1.Gyre`: generation under our own controls, likelihoods and puzzles.

use gyre_engine::Method;
use serde::Deserialize;
use serde_json::Value;
use tonic::{Request, Response};

use super::call::{Call, compute, trace};
use super::proto::gyre_server::Gyre;
use super::proto::{GenerateRequest, GenerateResponse, LikelihoodRequest, LikelihoodResponse};
use super::proto::{SolveEvent, SolveRequest, SolveResponse};
use super::query::{name, params, suffix, text};
use super::{Answer, Grpc, Stream, receive, solve};
use crate::service::{GenerationRequest, LanguageModel, RequestParams, ServiceError};

#[tonic::async_trait]
impl Gyre for Grpc {
    type GenerateStreamStream = Stream<GenerateResponse>;
    type SolveStreamStream = Stream<SolveEvent>;

    async fn generate(&self, request: Request<GenerateRequest>) -> Answer<GenerateResponse> {
        Ok(Response::new(Call::whole(self, request).await?))
    }

    async fn generate_stream(
        &self,
        request: Request<GenerateRequest>,
    ) -> Answer<Self::GenerateStreamStream> {
        Ok(Response::new(Call::stream(self, request).await?))
    }

    async fn solve(&self, request: Request<SolveRequest>) -> Answer<SolveResponse> {
        let answer = solve::start(self, request, false).await?.finish().await?;
        Ok(Response::new(solve::message(&answer)?))
    }

    async fn solve_stream(
        &self,
        request: Request<SolveRequest>,
    ) -> Answer<Self::SolveStreamStream> {
        Ok(Response::new(solve::events(solve::start(self, request, true).await?)))
    }

    async fn likelihood(&self, request: Request<LikelihoodRequest>) -> Answer<LikelihoodResponse> {
        let (request, turn) = receive::open(request)?;
        let model = self.host.find_model::<LanguageModel>(name(&request.model))?.clone();
        let method = request.method.as_deref().map(|word| Method::deserialize(Value::from(word)));
        let method = method.transpose().map_err(|error| ServiceError::invalid("method", error))?;
        let mut reply = turn
            .run_blocking(move || {
                let params = RequestParams {
                    seed: request.seed.map(Into::into),
                    ..params(request.controls)?
                };
                let query = GenerationRequest {
                    prompts: vec![text(request.prompt)],
                    scored_completion: Some((text(request.completion), method.unwrap_or_default())),
                    infill: suffix(request.suffix),
                    params: params.for_scoring(),
                    ..GenerationRequest::default()
                };
                model.start(model.validate(&query)?)
            })
            .await?;

        let scored = reply.collect_choices().await?.pop().unwrap_or_default();
        let pieces = scored.tokens.iter().map(|token| &token.scored);
        let token_logprobs: Vec<_> = pieces.clone().filter_map(|piece| piece.logprob).collect();
        let logprob: f64 = token_logprobs.iter().copied().map(f64::from).sum();
        let mut trace = trace(&scored);
        if method == Some(Method::Elbo) {
            trace.steps.clear();
        }
        Ok(Response::new(LikelihoodResponse {
            logprob,
            perplexity: (-logprob / token_logprobs.len() as f64).exp(),
            tokens: pieces.map(|piece| piece.id).collect(),
            token_logprobs,
            trace: Some(trace),
            compute: compute(reply.totals()),
        }))
    }
}
