//! The HTTP methods that servers know.

/// The methods that are suggested for a misspelt one.
pub const COMMON: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/// The rest of IANA's registry, and those that caches and Node.js add.
const RARE: &str = "\
    ACL BAN BASELINE-CONTROL BIND CHECKIN CHECKOUT CONNECT COPY LABEL LINK LOCK M-SEARCH MERGE \
    MKACTIVITY MKCALENDAR MKCOL MKREDIRECTREF MKWORKSPACE MOVE NOTIFY ORDERPATCH PROPFIND \
    PROPPATCH PURGE QUERY REBIND REPORT SEARCH SOURCE SUBSCRIBE TRACE UNBIND UNCHECKOUT UNLINK \
    UNLOCK UNSUBSCRIBE UPDATE UPDATEREDIRECTREF VERSION-CONTROL";

pub fn is_known(method: &str) -> bool {
    COMMON
        .into_iter()
        .chain(RARE.split(' '))
        .any(|known| known.eq_ignore_ascii_case(method))
}
