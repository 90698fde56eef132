//! The gRPC face: vLLM's `Inference` and `Control`, our own `Gyre`, health and reflection.

mod call;
mod control;
mod gyre;
mod health;
mod inference;
mod query;
mod receive;
mod solve;

#[allow(unreachable_pub, reason = "generated code")]
mod proto {
    tonic::include_proto!("gyre.v1");
}

use std::sync::Arc;

use axum::body::Bytes;
use axum::http::HeaderMap;
use axum::response::Response;
use axum::{Router, middleware};
use http_body::Frame;
use tonic::service::Routes;
use tonic::{Code, Status};
use tonic_health::pb::health_server::HealthServer;
use vllm_proto::control_server::ControlServer;
use vllm_proto::inference_server::InferenceServer;

use crate::service::{ModelHost, ServiceError};
use crate::transport::{MAX_BYTES, Protocol, gate};
use control::Aborts;
use proto::gyre_server::GyreServer;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
/// Of a message to health or reflection, which holds a name and may come from anyone.
const MAX_NAME_BYTES: usize = 4 << 10;

type Answer<T> = Result<tonic::Response<T>, Status>;
type Stream<T> = futures_util::stream::BoxStream<'static, Result<T, Status>>;

/// What the services share.
struct Grpc {
    host: Arc<ModelHost>,
    aborts: Aborts,
    /// Tells this process from the others behind a router.
    instance_id: String,
}

pub(crate) fn router(host: Arc<ModelHost>) -> anyhow::Result<Router> {
    let instance_id = format!("{:032x}", rand::random::<u128>());
    let grpc = Arc::new(Grpc { host: host.clone(), aborts: Aborts::default(), instance_id });
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let working = Routes::default()
        .add_service(InferenceServer::from_arc(grpc.clone()).max_decoding_message_size(MAX_BYTES))
        .add_service(GyreServer::from_arc(grpc.clone()).max_decoding_message_size(MAX_BYTES))
        .add_service(ControlServer::from_arc(grpc.clone()).max_decoding_message_size(MAX_BYTES))
        .into_axum_router()
        .route_layer(middleware::from_fn(receive::receive))
        .route_layer(middleware::from_fn_with_state(host, gate::<Grpc>));
    // The services from here on need no key.
    let routes = Routes::from(working)
        .add_service(HealthServer::from_arc(grpc).max_decoding_message_size(MAX_NAME_BYTES))
        .add_service(reflection().build_v1()?.max_decoding_message_size(MAX_NAME_BYTES))
        .add_service(reflection().build_v1alpha()?.max_decoding_message_size(MAX_NAME_BYTES));
    Ok(routes.into_axum_router())
}

impl Protocol for Grpc {
    fn refusal(error: ServiceError) -> Response {
        Status::from(error).into_http()
    }

    fn last_frame(error: ServiceError) -> Frame<Bytes> {
        let mut trailers = HeaderMap::new();
        Status::from(error).add_header(&mut trailers).ok();
        Frame::trailers(trailers)
    }
}

impl From<ServiceError> for Status {
    fn from(error: ServiceError) -> Self {
        let code = match error {
            ServiceError::Invalid { .. }
            | ServiceError::TooLong { .. }
            | ServiceError::TooCostly { .. } => Code::InvalidArgument,
            ServiceError::Busy => Code::ResourceExhausted,
            ServiceError::Unauthorized => Code::Unauthenticated,
            ServiceError::NotFound(_) => Code::NotFound,
            ServiceError::Unavailable(_) => Code::Unavailable,
            ServiceError::Failed(_) => Code::Internal,
        };
        let mut status = Self::new(code, error.client_message());
        if code == Code::ResourceExhausted {
            status.metadata_mut().insert("grpc-retry-pushback-ms", 1000.into());
        }
        status
    }
}
