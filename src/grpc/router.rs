//! Hands a call to its service. tonic's own router does the same through several layers of boxes.

use std::convert::Infallible;

use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::{Request, Response};
use tonic::body::Body;
use tonic::server::NamedService;

pub type ResponseFuture = BoxFuture<'static, Result<Response<Body>, Infallible>>;
type Handler = Box<dyn Fn(Request<Incoming>) -> ResponseFuture + Send + Sync>;

/// Each service, by the prefix of its methods' paths.
#[derive(Default)]
pub struct Router(Vec<(String, Handler)>);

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
        self.0.push((
            format!("/{}/", S::NAME),
            Box::new(move |request| service.clone().call(request)),
        ));
    }
}

impl hyper::service::Service<Request<Incoming>> for Router {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn call(&self, request: Request<Incoming>) -> ResponseFuture {
        match self
            .0
            .iter()
            .find(|(prefix, _)| request.uri().path().starts_with(prefix))
        {
            Some((_, handler)) => handler(request),
            None => Box::pin(async {
                Ok(
                    tonic::Status::unimplemented("this process does not run that service")
                        .into_http(),
                )
            }),
        }
    }
}
