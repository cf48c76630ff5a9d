//! The outermost layer of the server: every request and every response passes through it.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{HeaderName, Request, Response};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tower::{
    Service,
    layer::{LayerFn, layer_fn},
};

use super::exchange::Exchange;

const AMZ_REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");
const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Gives each request an id, and logs and counts the request once its response has been sent.
pub fn layer<S>() -> LayerFn<fn(S) -> Observed<S>> {
    layer_fn(Observed)
}

/// A service inside [`layer`].
#[derive(Clone)]
pub struct Observed<S>(S);

impl<S, In, Out> Service<Request<In>> for Observed<S>
where
    S: Service<Request<In>, Response = Response<Out>>,
    Out: Body<Data = Bytes>,
{
    type Response = Response<ObservedBody<Out>>;
    type Error = S::Error;
    type Future = ObservedFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let exchange = Exchange::begin(&request);
        request.extensions_mut().insert(exchange.id);
        ObservedFuture {
            inner: self.0.call(request),
            exchange: Some(exchange),
        }
    }
}

pin_project! {
    /// Holds the [`Exchange`] until the response is ready, and then moves it into the response's
    /// body.
    pub struct ObservedFuture<F> {
        #[pin]
        inner: F,
        exchange: Option<Exchange>,
    }
}

impl<F, B, E> Future for ObservedFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
{
    type Output = Result<Response<ObservedBody<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let polled = match &this.exchange {
            Some(exchange) => exchange.in_scope(|| this.inner.poll(cx)),
            None => this.inner.poll(cx),
        };
        let mut response = ready!(polled)?;
        let mut exchange = this
            .exchange
            .take()
            .expect("a future is not polled after its end");
        exchange.answered(response.status());

        let id = exchange.id.header();
        response.headers_mut().insert(AMZ_REQUEST_ID, id.clone());
        response.headers_mut().insert(REQUEST_ID, id);
        Poll::Ready(Ok(response.map(|inner| ObservedBody { inner, exchange })))
    }
}

pin_project! {
    /// A response body that counts the bytes sent. Dropping it drops the [`Exchange`], which logs
    /// the request.
    pub struct ObservedBody<B> {
        #[pin]
        inner: B,
        exchange: Exchange,
    }
}

impl<B> Body for ObservedBody<B>
where
    B: Body<Data = Bytes, Error: std::fmt::Display>,
{
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let this = self.project();
        let frame = ready!(this.exchange.in_scope(|| this.inner.poll_frame(cx)));
        match &frame {
            Some(Ok(frame)) => {
                this.exchange.sent += frame.data_ref().map_or(0, |data| data.len() as u64)
            }
            Some(Err(error)) => this.exchange.broke_off(error.to_string()),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
