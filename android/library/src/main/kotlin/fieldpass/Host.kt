package fieldpass

import fieldpass.core.HostClock
import fieldpass.core.HostKeys
import fieldpass.core.HostNetwork
import fieldpass.sync.Scheduler
import java.io.File

/** All that [Fieldpass] needs from a phone. It has no Android class in it, so a JVM can supply it too. */
internal class Host(
    /** Must be outside backups. */
    val folder: File,
    val appVersion: String,
    /** Where the browser comes back to after a sign-in. */
    val redirect: String,
    val keys: HostKeys,
    val clock: HostClock,
    val scheduler: Scheduler,
    val network: HostNetwork,
    /** DER certificates. It may read from disk. */
    val extraRoots: () -> List<ByteArray> = ::emptyList,
)
