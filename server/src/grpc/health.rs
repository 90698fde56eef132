//! `grpc.health.v1`, which says what `/health` says.

use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use vllm_proto::{control_server, inference_server};

use super::proto::gyre_server;
use super::{Answer, Grpc, Stream};
use crate::service::ModelHost;

/// The empty name is the whole server's.
const SERVICES: [&str; 4] =
    ["", inference_server::SERVICE_NAME, control_server::SERVICE_NAME, gyre_server::SERVICE_NAME];
/// A stall is no event, so a watch has to look.
const INTERVAL: Duration = Duration::from_millis(100);

fn status(host: &ModelHost, service: &str) -> ServingStatus {
    match host.check_health() {
        _ if !SERVICES.contains(&service) => ServingStatus::ServiceUnknown,
        Ok(()) => ServingStatus::Serving,
        Err(_) => ServingStatus::NotServing,
    }
}

#[tonic::async_trait]
impl Health for Grpc {
    type WatchStream = Stream<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Answer<HealthCheckResponse> {
        match status(&self.host, &request.get_ref().service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Answer<Self::WatchStream> {
        let start = (self.host.clone(), request.into_inner().service, None);
        let changes = stream::unfold(start, |(host, service, last)| async move {
            while last == Some(status(&host, &service)) {
                tokio::time::sleep(INTERVAL).await;
            }
            let now = status(&host, &service);
            Some((Ok(HealthCheckResponse { status: now.into() }), (host, service, Some(now))))
        });
        Ok(Response::new(changes.boxed()))
    }
}
