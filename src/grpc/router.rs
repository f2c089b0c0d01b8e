//! Hands a call to its service. tonic's own router does the same through several layers of boxes.

use std::convert::Infallible;
use std::future::ready;

use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::{Request, Response};
use tokio::task::futures::TaskLocalFuture;
use tonic::body::Body;
use tonic::server::NamedService;

use crate::model::proxy::{ProxyLink, ProxyLinks};

pub type ResponseFuture = BoxFuture<'static, Result<Response<Body>, Infallible>>;
type Handler = Box<dyn Fn(Request<Incoming>) -> ResponseFuture + Send + Sync>;

#[derive(Default)]
pub struct Router {
    /// Each service, by the prefix of its methods' paths.
    handlers: Vec<(String, Handler)>,
    pub links: ProxyLinks,
}

impl Router {
    pub fn add<S>(&mut self, service: S)
    where
        S: tower::Service<Request<Incoming>, Future = ResponseFuture>
            + NamedService
            + Clone
            + Send
            + Sync
            + 'static,
    {
        // A generated server is always ready.
        self.handlers.push((
            format!("/{}/", S::NAME),
            Box::new(move |request| service.clone().call(request)),
        ));
    }

    /// The service can ask for `link` with [`current_link`].
    pub fn call(
        &self,
        request: Request<Incoming>,
        link: &ProxyLink,
    ) -> TaskLocalFuture<ProxyLink, ResponseFuture> {
        let path = request.uri().path();
        let response = match self
            .handlers
            .iter()
            .find(|(prefix, _)| path.starts_with(prefix))
        {
            Some((_, handler)) => handler(request),
            None => {
                let status = tonic::Status::unimplemented("this process does not run that service");
                Box::pin(ready(Ok(status.into_http())))
            }
        };
        LINK.scope(link.clone(), response)
    }
}

tokio::task_local! {
    // An extension of the request would cost each call three allocations.
    static LINK: ProxyLink;
}

/// The connection that the call being served came on.
pub fn current_link() -> ProxyLink {
    LINK.try_with(ProxyLink::clone)
        .unwrap_or_else(|_| ProxyLink::never_lost())
}
