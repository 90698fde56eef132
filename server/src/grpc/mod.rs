//! The gRPC front end: vLLM's `Inference` and `Control` services, our own `Gyre` service, and the
//! standard health and reflection services.

mod aborts;
mod control;
mod decode_cost;
mod generate;
mod gyre;
mod health;
mod inference;
mod likelihood;
mod receive;
mod request;
mod response;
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

use crate::budget::{BudgetError, MemoryUse};
use crate::service::{ModelHost, ServiceError};
use crate::transport::{ErrorEncoding, MAX_REQUEST_BYTES, admit_request};
use aborts::AbortRegistry;
use proto::gyre_server::GyreServer;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
/// The size limit of a request to the health or reflection service. These need no API key, and
/// their requests hold only a name, so the limit is small.
const MAX_PUBLIC_REQUEST_BYTES: usize = 4 << 10;

type RpcResult<T> = Result<tonic::Response<T>, Status>;
type RpcStream<T> = futures_util::stream::BoxStream<'static, Result<T, Status>>;

/// The state that all gRPC services share. Each service is a trait that this type implements.
struct GrpcState {
    host: Arc<ModelHost>,
    aborts: AbortRegistry,
    /// A random id that tells this process from the other replicas behind a router.
    instance_id: String,
}

pub(crate) fn router(host: Arc<ModelHost>) -> anyhow::Result<Router> {
    let instance_id = format!("{:032x}", rand::random::<u128>());
    let state =
        Arc::new(GrpcState { host: host.clone(), aborts: AbortRegistry::default(), instance_id });
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let protected = Routes::default()
        .add_service(
            InferenceServer::from_arc(state.clone()).max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .add_service(
            GyreServer::from_arc(state.clone()).max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .add_service(
            ControlServer::from_arc(state.clone()).max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .into_axum_router()
        .route_layer(middleware::from_fn_with_state(host.clone(), receive::receive_message))
        .route_layer(middleware::from_fn_with_state(host, admit_request::<GrpcState>));
    // The services from here on need no API key.
    let routes = Routes::from(protected)
        .add_service(
            HealthServer::from_arc(state).max_decoding_message_size(MAX_PUBLIC_REQUEST_BYTES),
        )
        .add_service(reflection().build_v1()?.max_decoding_message_size(MAX_PUBLIC_REQUEST_BYTES))
        .add_service(
            reflection().build_v1alpha()?.max_decoding_message_size(MAX_PUBLIC_REQUEST_BYTES),
        );
    Ok(routes.into_axum_router())
}

impl ErrorEncoding for GrpcState {
    fn error_response(error: ServiceError) -> Response {
        Status::from(error).into_http()
    }

    fn error_frame(error: ServiceError) -> Frame<Bytes> {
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
            | ServiceError::TooManyRows(_)
            | ServiceError::TooCostly { .. } => Code::InvalidArgument,
            ServiceError::Memory(BudgetError::TooLarge { memory_use, .. }) => match memory_use {
                MemoryUse::Bodies | MemoryUse::Parsing => Code::OutOfRange,
                _ => Code::InvalidArgument,
            },
            ServiceError::Busy | ServiceError::Memory(BudgetError::Full(_)) => {
                Code::ResourceExhausted
            }
            ServiceError::Unauthorized => Code::Unauthenticated,
            ServiceError::NotFound(_) => Code::NotFound,
            ServiceError::Unavailable(_) => Code::Unavailable,
            ServiceError::Failed(_) => Code::Internal,
        };
        let mut status = Self::new(code, error.client_message());
        if code == Code::ResourceExhausted {
            // This is gRPC's counterpart of HTTP's `Retry-After`.
            status.metadata_mut().insert("grpc-retry-pushback-ms", 1000.into());
        }
        status
    }
}
