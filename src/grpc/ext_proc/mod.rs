//! `envoy.service.ext_proc.v3.ExternalProcessor`, in Envoy's full-duplex mode: meters and shapes
//! responses. One stream does both.

mod exchange;
mod messages;
mod stream;
mod tap;

use std::sync::Arc;

use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::{
    ExternalProcessor, ExternalProcessorServer,
};
use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse};
use futures_util::stream::{BoxStream, StreamExt, once, poll_fn, select};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use self::exchange::Exchange;
use self::stream::ProcessingStream;
use crate::gateway::Gateway;
use crate::shaping::MemoryBudget;

/// For the bodies and the delayed events of all responses together.
const MAX_HELD_BYTES: usize = 512 << 20;
/// A chunk is as large as the buffer that Envoy is given.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct ExtProc {
    gateway: Arc<Gateway>,
    budget: MemoryBudget,
    draining: CancellationToken,
}

pub fn ext_proc_service(
    gateway: Arc<Gateway>,
    draining: CancellationToken,
) -> ExternalProcessorServer<ExtProc> {
    ExternalProcessorServer::new(ExtProc {
        gateway,
        budget: MemoryBudget::new(MAX_HELD_BYTES),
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
        let (stream, mut receiver) = ProcessingStream::new(call.into_inner());
        let responses = poll_fn(move |task| receiver.poll_recv(task));
        // The exchange is polled as a part of the response stream, to which it adds no item of its
        // own. So it needs no task, and is dropped when Envoy hangs up.
        let exchange = once(Exchange::run(self.clone(), stream)).filter_map(async |outcome| {
            if let Err(error) = outcome {
                tracing::debug!(%error, "an ext_proc stream ended early");
            }
            None
        });
        // After a clean close, Envoy would send the rest of the body unshaped. So the stream always
        // ends in an error.
        let end = once(async { Err(Status::aborted("shaping has ended")) });
        Ok(Response::new(
            select(responses, exchange).map(Ok).chain(end).boxed(),
        ))
    }
}
