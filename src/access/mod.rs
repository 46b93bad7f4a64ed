//! Who is asking, and what they may do: a role, perhaps a confinement, and the rules of NACM (RFC 8341).

mod policy;
mod quota;
mod rights;
mod users;

pub(super) use self::policy::{Operation, Policy};
pub(crate) use self::quota::{Permit, Quota};
pub(crate) use self::rights::Rights;
pub(crate) use self::users::{Confinement, LoginError, Password, Principal, Role, User, Users};
