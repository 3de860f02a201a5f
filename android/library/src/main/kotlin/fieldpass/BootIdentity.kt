package fieldpass

import java.io.File
import java.util.UUID

/**
 * Tells one boot from the next: by Android's [count], or else by the kernel's id. With neither, each process passes
 * for a possible restart. The PIN is then asked for again and time is uncertain. A date that is set forward cannot then
 * be told from a restart, so the jump counts against a lease until the next contact.
 */
internal fun bootIdentity(count: String?, kernelId: File): String =
    count ?: runCatching { kernelId.readText().trim() }.getOrDefault("").ifEmpty { UUID.randomUUID().toString() }
