//! Hands Envoy's events to a request's filter, so that no fault of Keyward's reaches Envoy or lets
//! the request pass.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::config::FilterConfig;
use super::filter::Filter;
use super::stream::{Event, Step, Stream};

/// Returns `None` after a panic, which would abort Envoy if it left a hook.
pub fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}

pub struct GuardedFilter(RefCell<Filter>);

impl GuardedFilter {
    /// `None` while Envoy only validates its config, and then no request comes.
    pub fn new(config: &FilterConfig) -> Option<Self> {
        Some(Self(RefCell::new(Filter::new(
            config.instance?,
            config.proxy,
        ))))
    }

    /// It does not panic. An event that came during another would be a failure like any other.
    pub fn handle(&self, event: Event, stream: &mut impl Stream) -> Step {
        if let Some(step) = contain(|| self.0.borrow_mut().handle(event, stream)) {
            return step;
        }
        match event {
            Event::LocalReply | Event::Complete => Step::Hold,
            _ => contain(|| self.0.borrow_mut().fail(stream)).unwrap_or(Step::Reset),
        }
    }
}
