//! Envoy's C interface for dynamic modules, as of 1.40. All `unsafe` is in this file.
//!
//! It rests on these promises of Envoy's:
//!
//! 1. A request's hooks run on one thread. Each gets that request's `EnvoyFilter`, which is valid
//!    until the hook returns, and what `filter_new` returned, until `filter_destroy`.
//! 2. Bytes that Envoy lends are valid until the hook returns or changes the request.
//! 3. Envoy copies the bytes that it is given before the call returns.
//! 4. Only the calls that answer, resume or reset a request run further hooks before they return.
//!    That may include `filter_destroy`, so no reference to the filter is held across one.
#![deny(unsafe_op_in_unsafe_fn)]

use std::cell::OnceCell;
use std::ffi::{c_char, c_int, c_void};
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::sync::{Arc, Once};
use std::task::{Wake, Waker};
use std::time::Duration;
use std::{ptr, slice};

use keyward::module::{
    self, Event, FilterConfig, GuardedFilter, HeaderMap, Progress, Reply, Step, Stream, contain,
};
use parking_lot::Mutex;

// Types

#[repr(transparent)]
#[derive(Clone, Copy)]
struct EnvoyFilter(*mut c_void);

#[repr(transparent)]
#[derive(Clone, Copy)]
struct EnvoyScheduler(*mut c_void);

// SAFETY: Envoy lets any thread commit to a scheduler.
unsafe impl Send for EnvoyScheduler {}

/// Borrowed bytes, in either direction.
#[repr(C)]
#[derive(Clone, Copy)]
struct Buffer<'a> {
    start: *const u8,
    length: usize,
    lifetime: PhantomData<&'a [u8]>,
}

impl<'a> Buffer<'a> {
    const NULL: Self = Self {
        start: ptr::null(),
        length: 0,
        lifetime: PhantomData,
    };

    fn of(text: &'a str) -> Self {
        Self {
            start: text.as_ptr(),
            length: text.len(),
            lifetime: PhantomData,
        }
    }

    fn bytes(self) -> &'a [u8] {
        if self.start.is_null() {
            return &[];
        }
        // SAFETY: a buffer is made from a `&'a str`, or filled in by Envoy with a lifetime that
        // ends before promise 2 does.
        unsafe { slice::from_raw_parts(self.start, self.length) }
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Header<'a> {
    name: Buffer<'a>,
    value: Buffer<'a>,
}

/// `timing_info_v2`: nanoseconds since the request began, and whether each is known.
#[repr(C)]
#[derive(Default)]
struct Timings {
    nanos: [i64; 19],
    is_known: [bool; 19],
}

// The values of Envoy's enums, and three places in `Timings`.
const REQUEST_HEADERS: u32 = 0;
const RESPONSE_HEADERS: u32 = 2;
const RESPONSE_TRAILERS: u32 = 3;
const RECEIVED_REQUEST_BODY: u32 = 0;
const DYNAMIC_METADATA: u32 = 0;
const REQUEST_SIZE: u32 = 13;
const RESPONSE_CODE: u32 = 15;
const RESPONSE_CODE_DETAILS: u32 = 16;
const RESPONSE_SIZE: u32 = 21;
const SOURCE_ADDRESS: u32 = 24;
const LOCAL_RESET: u32 = 0;
const FIRST_UPSTREAM_BYTE_SENT: usize = 9;
const FIRST_UPSTREAM_BYTE_RECEIVED: usize = 11;
const FIRST_DOWNSTREAM_BYTE_SENT: usize = 14;

// What a hook returns.
const CONTINUE: u32 = 0;
const STOP_ITERATION: u32 = 1;
const BODY_STOP_ITERATION_AND_WATERMARK: u32 = 2;
const HEADERS_STOP_ALL_ITERATION_AND_WATERMARK: u32 = 4;

// Calls into Envoy

unsafe extern "C" {
    #[link_name = "envoy_dynamic_module_callback_is_validation_mode"]
    fn is_validation_mode() -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_get_headers_size"]
    fn get_headers_size(filter: EnvoyFilter, map: u32) -> usize;
    #[link_name = "envoy_dynamic_module_callback_http_get_headers"]
    fn get_headers(filter: EnvoyFilter, map: u32, headers: *mut Header) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_set_header"]
    fn set_header(filter: EnvoyFilter, map: u32, name: Buffer, value: Buffer) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_add_header"]
    fn add_header(filter: EnvoyFilter, map: u32, name: Buffer, value: Buffer) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_get_body_chunks_size"]
    fn get_body_chunks_size(filter: EnvoyFilter, body: u32) -> usize;
    #[link_name = "envoy_dynamic_module_callback_http_get_body_chunks"]
    fn get_body_chunks(filter: EnvoyFilter, body: u32, chunks: *mut Buffer) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_get_buffer_limit"]
    fn get_buffer_limit(filter: EnvoyFilter) -> u64;
    #[link_name = "envoy_dynamic_module_callback_http_get_downstream_direct_remote_address"]
    fn get_direct_remote_address(filter: EnvoyFilter, address: &mut Buffer) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_get_metadata_string"]
    fn get_metadata_string(
        filter: EnvoyFilter,
        source: u32,
        namespace: Buffer,
        name: Buffer,
        value: &mut Buffer,
    ) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_set_dynamic_metadata_string"]
    fn set_metadata_string(filter: EnvoyFilter, namespace: Buffer, name: Buffer, value: Buffer);
    #[link_name = "envoy_dynamic_module_callback_http_filter_get_attribute_int"]
    fn get_attribute_int(filter: EnvoyFilter, attribute: u32, value: &mut u64) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_filter_get_attribute_string"]
    fn get_attribute_string(filter: EnvoyFilter, attribute: u32, value: &mut Buffer) -> bool;
    #[link_name = "envoy_dynamic_module_callback_http_get_timing_info"]
    fn get_timing_info(filter: EnvoyFilter, timings: &mut Timings);
    #[link_name = "envoy_dynamic_module_callback_http_filter_scheduler_new"]
    fn scheduler_new(filter: EnvoyFilter) -> EnvoyScheduler;
    #[link_name = "envoy_dynamic_module_callback_http_filter_scheduler_commit"]
    fn scheduler_commit(scheduler: EnvoyScheduler, event: u64);
    #[link_name = "envoy_dynamic_module_callback_http_filter_scheduler_delete"]
    fn scheduler_delete(scheduler: EnvoyScheduler);
    #[link_name = "envoy_dynamic_module_callback_http_send_response"]
    fn send_response(
        filter: EnvoyFilter,
        status: u32,
        headers: *const Header,
        header_count: usize,
        body: Buffer,
        details: Buffer,
    );
    #[link_name = "envoy_dynamic_module_callback_http_filter_continue_decoding"]
    fn continue_decoding(filter: EnvoyFilter);
    #[link_name = "envoy_dynamic_module_callback_http_filter_reset_stream"]
    fn reset_stream(filter: EnvoyFilter, reason: u32, details: Buffer);
    /// The C library's.
    fn atexit(handler: extern "C" fn()) -> c_int;
}

/// Has Envoy run a request's `scheduled` hook. It is emptied with the request, so that no later
/// wake can reach a worker that has shut down.
struct Scheduler(Mutex<Option<EnvoyScheduler>>);

impl Scheduler {
    fn close(&self) {
        if let Some(scheduler) = self.0.lock().take() {
            // SAFETY: it came from `scheduler_new`, and taking it has ended its use.
            unsafe { scheduler_delete(scheduler) }
        }
    }
}

impl Wake for Scheduler {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let scheduler = self.0.lock();
        if let Some(scheduler) = *scheduler {
            // SAFETY: the lock keeps `close` from deleting it. A commit only queues the hook.
            unsafe { scheduler_commit(scheduler, 0) }
        }
    }
}

/// A request, for the length of one hook. Its getters borrow it, and its setters need it to
/// themselves, so the compiler holds its users to promise 2.
struct CurrentStream<'hook> {
    envoy: EnvoyFilter,
    scheduler: &'hook OnceCell<Arc<Scheduler>>,
}

fn map_number(map: HeaderMap) -> u32 {
    match map {
        HeaderMap::Request => REQUEST_HEADERS,
        HeaderMap::Response => RESPONSE_HEADERS,
        HeaderMap::ResponseTrailers => RESPONSE_TRAILERS,
    }
}

impl CurrentStream<'_> {
    fn number(&self, attribute: u32) -> Option<u64> {
        let mut value = 0;
        // SAFETY: promise 1.
        unsafe { get_attribute_int(self.envoy, attribute, &mut value) }.then_some(value)
    }

    fn text(&self, attribute: u32) -> &[u8] {
        let mut value = Buffer::NULL;
        // SAFETY: promise 1.
        unsafe { get_attribute_string(self.envoy, attribute, &mut value) };
        value.bytes()
    }
}

impl Stream for CurrentStream<'_> {
    fn headers(&self, map: HeaderMap) -> Vec<(&[u8], &[u8])> {
        let empty = Header {
            name: Buffer::NULL,
            value: Buffer::NULL,
        };
        // SAFETY: promise 1.
        let mut headers = vec![empty; unsafe { get_headers_size(self.envoy, map_number(map)) }];
        if !headers.is_empty() {
            // SAFETY: promise 1, and there is room for as many as Envoy has just counted.
            unsafe { get_headers(self.envoy, map_number(map), headers.as_mut_ptr()) };
        }
        let pairs = headers.into_iter();
        pairs
            .map(|header| (header.name.bytes(), header.value.bytes()))
            .collect()
    }

    fn set_header(&mut self, map: HeaderMap, name: &str, value: Option<&str>) {
        let value = value.map_or(Buffer::NULL, Buffer::of);
        // SAFETY: promises 1 and 3. A null value removes the header.
        unsafe { set_header(self.envoy, map_number(map), Buffer::of(name), value) };
    }

    fn add_header(&mut self, map: HeaderMap, name: &str, value: &str) {
        let value = Buffer::of(value);
        // SAFETY: promises 1 and 3.
        unsafe { add_header(self.envoy, map_number(map), Buffer::of(name), value) };
    }

    fn received_body(&self) -> Vec<&[u8]> {
        // SAFETY: promise 1.
        let count = unsafe { get_body_chunks_size(self.envoy, RECEIVED_REQUEST_BODY) };
        let mut chunks = vec![Buffer::NULL; count];
        if !chunks.is_empty() {
            // SAFETY: promise 1, and there is room for as many as Envoy has just counted.
            unsafe { get_body_chunks(self.envoy, RECEIVED_REQUEST_BODY, chunks.as_mut_ptr()) };
        }
        chunks.into_iter().map(Buffer::bytes).collect()
    }

    fn buffer_limit(&self) -> Option<usize> {
        // SAFETY: promise 1.
        match unsafe { get_buffer_limit(self.envoy) } {
            0 => None,
            limit => limit.try_into().ok(),
        }
    }

    fn socket_peer(&self) -> Option<SocketAddr> {
        let mut address = Buffer::NULL;
        // SAFETY: promise 1.
        unsafe { get_direct_remote_address(self.envoy, &mut address) };
        str::from_utf8(address.bytes()).ok()?.parse().ok()
    }

    fn source(&self) -> Option<SocketAddr> {
        str::from_utf8(self.text(SOURCE_ADDRESS)).ok()?.parse().ok()
    }

    fn metadata(&self, namespace: &str, name: &str) -> Option<&[u8]> {
        let namespace = Buffer::of(namespace);
        let name = Buffer::of(name);
        let mut value = Buffer::NULL;
        // SAFETY: promises 1 and 3.
        unsafe { get_metadata_string(self.envoy, DYNAMIC_METADATA, namespace, name, &mut value) }
            .then(|| value.bytes())
    }

    fn set_metadata(&mut self, namespace: &str, name: &str, value: &str) {
        let namespace = Buffer::of(namespace);
        // SAFETY: promises 1 and 3.
        unsafe { set_metadata_string(self.envoy, namespace, Buffer::of(name), Buffer::of(value)) }
    }

    fn progress(&self) -> Progress<'_> {
        let mut timings = Timings::default();
        // SAFETY: promise 1.
        unsafe { get_timing_info(self.envoy, &mut timings) };
        let time_of = |event: usize| {
            let nanos = timings.nanos[event].try_into().unwrap_or(0);
            timings.is_known[event].then(|| Duration::from_nanos(nanos))
        };
        let status = self.number(RESPONSE_CODE);
        Progress {
            status: status.and_then(|status| status.try_into().ok()),
            details: self.text(RESPONSE_CODE_DETAILS),
            request_bytes: self.number(REQUEST_SIZE).unwrap_or(0),
            response_bytes: self.number(RESPONSE_SIZE).unwrap_or(0),
            upstream_called: time_of(FIRST_UPSTREAM_BYTE_SENT).is_some(),
            upstream_answered: time_of(FIRST_UPSTREAM_BYTE_RECEIVED).is_some(),
            first_byte_after: time_of(FIRST_DOWNSTREAM_BYTE_SENT),
        }
    }

    fn waker(&self) -> Waker {
        let scheduler = self.scheduler.get_or_init(|| {
            // SAFETY: promise 1.
            let scheduler = unsafe { scheduler_new(self.envoy) };
            Arc::new(Scheduler(Mutex::new(Some(scheduler))))
        });
        scheduler.clone().into()
    }
}

// Hooks

/// What `filter_new` returns.
struct RequestState {
    filter: GuardedFilter,
    scheduler: OnceCell<Arc<Scheduler>>,
}

/// Has the filter handle an event, and sends any reply or reset that it asks for. After those, the
/// step that this returns is `Hold`, and `state` may be gone.
///
/// # Safety
///
/// `envoy` and `state` must be the arguments of the hook that is running.
unsafe fn run(envoy: EnvoyFilter, state: *const RequestState, event: Event) -> Step {
    // SAFETY: promise 1. The reference is last used before the calls of promise 4.
    let step = match unsafe { state.as_ref() } {
        Some(RequestState { filter, scheduler }) => {
            filter.handle(event, &mut CurrentStream { envoy, scheduler })
        }
        None => Step::Reset,
    };
    if let Event::LocalReply | Event::Complete = event {
        return Step::Hold;
    }
    match step {
        // SAFETY: promise 1.
        Step::Reply(reply) => unsafe { send_reply(envoy, &reply) },
        // SAFETY: promises 1 and 3.
        Step::Reset => unsafe { reset_stream(envoy, LOCAL_RESET, Buffer::of("keyward")) },
        Step::Continue | Step::ReadBody | Step::Hold => return step,
    }
    Step::Hold
}

/// # Safety
///
/// `envoy` must be the argument of the hook that is running.
unsafe fn send_reply(envoy: EnvoyFilter, reply: &Reply) {
    let pairs = reply.headers.iter();
    let headers: Vec<Header<'_>> = pairs
        .map(|(name, value)| Header {
            name: Buffer::of(name),
            value: Buffer::of(value),
        })
        .collect();
    let status = reply.status.into();
    let body = Buffer::of(&reply.body);
    let details = Buffer::of(Reply::DETAILS);
    // SAFETY: promises 1 and 3. The reply is no part of the filter, and so outlives the call.
    unsafe {
        send_response(
            envoy,
            status,
            headers.as_ptr(),
            headers.len(),
            body,
            details,
        )
    }
}

/// Envoy only logs this version.
#[unsafe(export_name = "envoy_dynamic_module_on_program_init")]
extern "C" fn program_init() -> *const c_char {
    c"v0.2.0".as_ptr()
}

/// Returning null makes Envoy reject its config.
#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_config_new")]
extern "C" fn config_new(_: *mut c_void, _name: Buffer, config: Buffer) -> *mut FilterConfig {
    static FLUSH_AT_EXIT: Once = Once::new();
    // SAFETY: this hook runs on Envoy's main thread, as the call must.
    let is_validating = unsafe { is_validation_mode() };
    let Some(config) = contain(|| FilterConfig::load(config.bytes(), is_validating)).flatten()
    else {
        return ptr::null_mut();
    };
    FLUSH_AT_EXIT.call_once(|| {
        // SAFETY: the library is never unloaded, so the handler is still there at the exit.
        unsafe { atexit(at_exit) };
    });
    Box::into_raw(Box::new(config))
}

/// No hook of Envoy's can serve: a bootstrap extension's comes before the open requests have ended,
/// and the last config is also destroyed when its listener is only being replaced.
extern "C" fn at_exit() {
    contain(module::stop);
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_config_destroy")]
unsafe extern "C" fn config_destroy(config: *mut FilterConfig) {
    if !config.is_null() {
        // SAFETY: it came from `config_new`, and Envoy destroys it once, after its last use.
        drop(unsafe { Box::from_raw(config) });
    }
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_new")]
unsafe extern "C" fn filter_new(config: *const FilterConfig, _: EnvoyFilter) -> *mut RequestState {
    // SAFETY: it came from `config_new`, and is not yet destroyed.
    let config = unsafe { &*config };
    GuardedFilter::new(config).map_or(ptr::null_mut(), |filter| {
        let scheduler = OnceCell::new();
        Box::into_raw(Box::new(RequestState { filter, scheduler }))
    })
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_destroy")]
unsafe extern "C" fn filter_destroy(state: *mut RequestState) {
    if state.is_null() {
        return;
    }
    // SAFETY: it came from `filter_new`, Envoy destroys it once, and by promise 4 no hook further
    // up the stack has a reference to it.
    let state = unsafe { Box::from_raw(state) };
    if let Some(scheduler) = state.scheduler.get() {
        scheduler.close();
    }
    contain(|| drop(state));
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_request_headers")]
unsafe extern "C" fn request_headers(
    envoy: EnvoyFilter,
    state: *const RequestState,
    is_last: bool,
) -> u32 {
    // SAFETY: they are this hook's arguments.
    match unsafe { run(envoy, state, Event::RequestHeaders { is_last }) } {
        Step::Continue => CONTINUE,
        Step::ReadBody => STOP_ITERATION,
        _ => HEADERS_STOP_ALL_ITERATION_AND_WATERMARK,
    }
}

/// After `STOP_ITERATION`, a `CONTINUE` here or for the trailers sends the headers on too.
#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_request_body")]
unsafe extern "C" fn request_body(
    envoy: EnvoyFilter,
    state: *const RequestState,
    is_last: bool,
) -> u32 {
    // SAFETY: they are this hook's arguments.
    match unsafe { run(envoy, state, Event::RequestBody { is_last }) } {
        Step::Continue => CONTINUE,
        _ => BODY_STOP_ITERATION_AND_WATERMARK,
    }
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_request_trailers")]
unsafe extern "C" fn request_trailers(envoy: EnvoyFilter, state: *const RequestState) -> u32 {
    // SAFETY: they are this hook's arguments.
    match unsafe { run(envoy, state, Event::RequestBody { is_last: true }) } {
        Step::Continue => CONTINUE,
        _ => STOP_ITERATION,
    }
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_scheduled")]
unsafe extern "C" fn scheduled(envoy: EnvoyFilter, state: *const RequestState, _event: u64) {
    // SAFETY: they are this hook's arguments, and `state` is not used after `continue_decoding`.
    unsafe {
        if let Step::Continue = run(envoy, state, Event::Wake) {
            continue_decoding(envoy);
        }
    }
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_response_headers")]
unsafe extern "C" fn response_headers(
    envoy: EnvoyFilter,
    state: *const RequestState,
    _is_last: bool,
) -> u32 {
    // SAFETY: they are this hook's arguments.
    match unsafe { run(envoy, state, Event::ResponseHeaders) } {
        Step::Continue => CONTINUE,
        _ => STOP_ITERATION,
    }
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_local_reply")]
unsafe extern "C" fn local_reply(
    envoy: EnvoyFilter,
    state: *const RequestState,
    _status: u32,
    _details: Buffer,
    _is_reset_imminent: bool,
) -> u32 {
    // SAFETY: they are this hook's arguments.
    unsafe { run(envoy, state, Event::LocalReply) };
    CONTINUE
}

#[unsafe(export_name = "envoy_dynamic_module_on_http_filter_stream_complete")]
unsafe extern "C" fn stream_complete(envoy: EnvoyFilter, state: *const RequestState) {
    // SAFETY: they are this hook's arguments.
    unsafe { run(envoy, state, Event::Complete) };
}

/// Envoy wants each of these to exist. In C's calling convention, they may ignore their arguments.
macro_rules! unused_hooks {
    ($($function:ident = $name:literal,)*) => {$(
        #[unsafe(export_name = concat!("envoy_dynamic_module_on_http_filter_", $name))]
        extern "C" fn $function() -> u32 {
            CONTINUE
        }
    )*};
}

unused_hooks! {
    response_body = "response_body",
    response_trailers = "response_trailers",
    callout_done = "http_callout_done",
    callout_headers = "http_stream_headers",
    callout_data = "http_stream_data",
    callout_trailers = "http_stream_trailers",
    callout_complete = "http_stream_complete",
    callout_reset = "http_stream_reset",
    above_high_watermark = "downstream_above_write_buffer_high_watermark",
    below_low_watermark = "downstream_below_write_buffer_low_watermark",
}
