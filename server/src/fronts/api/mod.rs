//! The JSON API under `/api/v1`, with one file for each feature. A handler reads the request, calls one operation
//! and wraps its result.

mod api_tokens;
pub mod approvals;
pub mod apps;
pub mod audit;
pub mod captures;
pub mod devices;
pub mod governance;
pub mod grants;
pub mod import;
pub mod org_chart;
pub mod orgs;
pub mod people;
pub mod policies;
pub mod terms;
