//! One call to one node.

use crate::model::fault::Fault;
use std::time::Duration;
use tonic::{Code, Request, Response, Status};

/// A request that carries the ids of the calls that caused it.
pub fn traced<T>(message: T, request_ids: &str) -> Request<T> {
    let mut request = Request::new(message);
    if let (false, Ok(ids)) = (request_ids.is_empty(), request_ids.parse()) {
        request
            .metadata_mut()
            .insert(dmuss_proto::channel::REQUEST_ID, ids);
    }
    request
}

/// Bounds a call to a node. Whatever the node says of itself, to the master it is one bad node.
pub async fn within<T>(
    time: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Fault> {
    let reply = tokio::time::timeout(time, call).await;
    Ok(reply
        .map_err(|_| Fault::timeout())?
        .map_err(fault)?
        .into_inner())
}

/// The meaning of a node's refusal, as `node.proto` gives it.
pub fn fault(status: Status) -> Fault {
    let meaning = match status.code() {
        Code::Aborted => Fault::Fenced,
        Code::ResourceExhausted => Fault::Disk,
        _ => Fault::Unwell,
    };
    meaning(dmuss_proto::Error::from(status).to_string())
}
