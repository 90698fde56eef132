//! The `grpc.health.v1` service, which reports the same health as HTTP's `/health`.

use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use vllm_proto::{control_server, inference_server};

use super::proto::gyre_server;
use super::{GrpcState, RpcResult, RpcStream};
use crate::service::ModelHost;

/// The services whose health can be asked for. The empty name stands for the whole server.
const SERVICES: [&str; 4] =
    ["", inference_server::SERVICE_NAME, control_server::SERVICE_NAME, gyre_server::SERVICE_NAME];
/// How often `Watch` checks the health. It has to poll, because a stalled engine sends no signal.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

fn status(host: &ModelHost, service: &str) -> ServingStatus {
    match host.check_health() {
        _ if !SERVICES.contains(&service) => ServingStatus::ServiceUnknown,
        Ok(()) => ServingStatus::Serving,
        Err(_) => ServingStatus::NotServing,
    }
}

#[tonic::async_trait]
impl Health for GrpcState {
    type WatchStream = RpcStream<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> RpcResult<HealthCheckResponse> {
        match status(&self.host, &request.get_ref().service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(&self, request: Request<HealthCheckRequest>) -> RpcResult<Self::WatchStream> {
        let start = (self.host.clone(), request.into_inner().service, None);
        let changes = stream::unfold(start, |(host, service, last_sent)| async move {
            while last_sent == Some(status(&host, &service)) {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            let current = status(&host, &service);
            Some((
                Ok(HealthCheckResponse { status: current.into() }),
                (host, service, Some(current)),
            ))
        });
        Ok(Response::new(changes.boxed()))
    }
}
