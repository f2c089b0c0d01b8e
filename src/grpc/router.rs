//! Hands a call to its service. tonic's own router does the same through several layers of boxes.

use std::convert::Infallible;
use std::future::ready;

use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::{Request, Response};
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

    /// Each call has the connection that it came on among its extensions.
    pub fn call(&self, mut request: Request<Incoming>, link: &ProxyLink) -> ResponseFuture {
        let path = request.uri().path();
        let Some((_, handler)) = self
            .handlers
            .iter()
            .find(|(prefix, _)| path.starts_with(prefix))
        else {
            let status = tonic::Status::unimplemented("this process does not run that service");
            return Box::pin(ready(Ok(status.into_http())));
        };
        request.extensions_mut().insert(link.clone());
        handler(request)
    }
}
