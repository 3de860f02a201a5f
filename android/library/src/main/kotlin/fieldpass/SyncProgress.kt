package fieldpass

import fieldpass.core.outageCodeIn
import kotlin.time.Duration
import kotlin.time.toKotlinDuration
import fieldpass.core.SyncProgress as Core

/** One step of a sync, whether the app, the foreground or a background job began it. */
public sealed interface SyncProgress {
    /** A sync's totals so far. */
    public data class Syncing(val report: Report) : SyncProgress

    /** How many bytes of one attachment the hub has. */
    public data class Uploading(val sent: Long, val total: Long) : SyncProgress

    /** Nothing is left to send. */
    public data class Synced(val report: Report) : SyncProgress

    /** The sync failed, and will be tried again [after] this long or when the network returns. */
    public data class Retrying(val after: Duration, val message: String) : SyncProgress {
        /** As [FieldpassException.TryLater.code]. */
        public val code: String? get() = outageCodeIn(message)
    }
}

internal fun Core.translated(): SyncProgress = when (this) {
    is Core.Syncing -> SyncProgress.Syncing(report)
    is Core.Uploading -> SyncProgress.Uploading(sent.toLong(), total.toLong())
    is Core.Synced -> SyncProgress.Synced(report)
    is Core.Retrying -> SyncProgress.Retrying(after.toKotlinDuration(), text)
}
