//! Our plans as Protocol Buffers. Both ends run one release, so the messages have no version of their own.

mod converter;
mod expressions;
mod functions;
mod plans;
mod proto;
mod sendable;
mod tables;
mod times;

pub(crate) use functions::own;
pub(crate) use plans::{PlanCodec, encode_plan};
pub(crate) use proto::{decode, encode};
pub(crate) use sendable::{can_send, can_shuffle};
