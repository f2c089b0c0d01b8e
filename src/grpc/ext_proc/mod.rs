//! `envoy.service.ext_proc.v3.ExternalProcessor`, in Envoy's full-duplex mode.

mod exchange;
mod wire;

use std::sync::Arc;

use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::{
    ExternalProcessor, ExternalProcessorServer,
};
use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse};
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use self::exchange::Exchange;
use self::wire::Wire;
use crate::gateway::Gateway;
use crate::shaping::Budget;

/// For the bodies and the delayed events of all responses together.
const MAX_HELD_BYTES: usize = 512 << 20;
/// A chunk is as large as the buffer that Envoy is given.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct ExtProc {
    gateway: Arc<Gateway>,
    budget: Budget,
    draining: CancellationToken,
}

pub fn ext_proc_service(
    gateway: Arc<Gateway>,
    draining: CancellationToken,
) -> ExternalProcessorServer<ExtProc> {
    ExternalProcessorServer::new(ExtProc {
        gateway,
        budget: Budget::of(MAX_HELD_BYTES),
        draining,
    })
    .max_decoding_message_size(MAX_MESSAGE_BYTES)
}

#[tonic::async_trait]
impl ExternalProcessor for ExtProc {
    type ProcessStream = BoxStream<'static, Result<ProcessingResponse, Status>>;

    async fn process(
        &self,
        call: Request<Streaming<ProcessingRequest>>,
    ) -> Result<Response<Self::ProcessStream>, Status> {
        let (wire, mut replies) = Wire::new(call.into_inner());
        // The exchange runs as a part of the reply stream, so it ends when Envoy hangs up.
        let exchange = stream::once(Exchange::run(self.clone(), wire)).filter_map(async |()| None);
        let replies = stream::select(
            stream::poll_fn(move |task| replies.poll_recv(task)),
            exchange,
        );
        // After a plain close Envoy sends the rest of the body untouched, so this stream has no way to end well.
        let end = stream::once(async { Err(Status::aborted("shaping has ended")) });
        Ok(Response::new(replies.map(Ok).chain(end).boxed()))
    }
}
