//! A place for large files, as the settings name it: a folder, or an S3-compatible store.

mod timeouts;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::secret::Secret;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, RetryConfig};

use self::timeouts::SlowLinkConnector;
use crate::base::start_error::{StartError, file_error};
use crate::base::{files, outbound};

pub type Store = Arc<dyn ObjectStore>;

/// A relative folder starts in `data`. `section` is where the settings name it.
pub fn open(
    data: &Path,
    section: &str,
    location: &str,
    s3: &BTreeMap<String, Secret>,
) -> Result<Store, StartError> {
    let invalid_setting = |name: &str, cause: &dyn std::fmt::Display| {
        StartError::Refused(format!("setting {section}.{name}: {cause}"))
    };
    if let Some(rest) = location.strip_prefix("s3://") {
        outbound::install_crypto();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let retry =
            RetryConfig { max_retries: 5, retry_timeout: Duration::from_secs(60), ..RetryConfig::default() };
        let mut builder = AmazonS3Builder::from_env()
            .with_bucket_name(bucket)
            .with_retry(retry)
            .with_http_connector(SlowLinkConnector);
        for (name, value) in s3 {
            builder = builder
                .with_config(name.parse().map_err(|cause| invalid_setting("s3", &cause))?, value.expose());
        }
        Ok(Arc::new(PrefixStore::new(
            builder.build().map_err(|cause| invalid_setting("store", &cause))?,
            prefix,
        )))
    } else if location.contains("://") {
        Err(invalid_setting("store", &"it must be a folder, or s3://bucket/prefix"))
    } else {
        let folder = data.join(location);
        files::create_folder(&folder).map_err(file_error(&folder))?;
        let local =
            LocalFileSystem::new_with_prefix(&folder).map_err(|cause| invalid_setting("store", &cause))?;
        // A write is acknowledged only once it is on disk.
        Ok(Arc::new(local.with_fsync(true).with_automatic_cleanup(true)))
    }
}
