//! The errors and the input of operations, in the form that every front end shares.

mod error;
pub(crate) mod input;

pub(crate) use self::error::{ErrorTag, Reason, RpcError};
pub(crate) use self::input::Input;
