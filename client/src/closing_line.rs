//! The line by which a member says that a long answer is whole. The end of a connection does not prove that, since a
//! proxy may end an answer cleanly when the member has broken it off.

use hyper::Response;

use crate::Error;

/// A request asks with this header, and an answer that will end in the line has it too.
pub(crate) const HEADER: &str = "tidegate-closing-line";
pub(crate) const LINE: &[u8] = b"{\"end\":true}\n";

pub(crate) fn is_promised<B>(response: &Response<B>) -> bool {
    response.headers().contains_key(HEADER)
}

pub(crate) fn missing(url: &str) -> Error {
    Error::Connection(format!("the answer from {url} was cut off: it lacks its closing line"))
}
