package fieldpass

import fieldpass.core.AgentException
import fieldpass.core.InternalException
import fieldpass.core.outageCodeIn
import kotlin.coroutines.cancellation.CancellationException
import kotlin.time.Duration
import kotlin.time.toKotlinDuration

/** Sorted by what the app should do. Each [message] is a sentence that an operator can be shown. */
public sealed class FieldpassException(override val message: String, cause: Throwable? = null) :
    Exception(message, cause) {
    /** Fix the input. Nothing was stored. */
    public class InvalidInput(message: String, cause: Throwable? = null) : FieldpassException(message, cause)

    /** The hub was not reached. Nothing was lost and nobody was signed out. */
    public class TryLater(message: String, public val retryAfter: Duration?) : FieldpassException(message) {
        /**
         * What somebody has to put right: `check_date`, `untrusted_certificate`, `proxy` or `local_network`. More
         * may be added. Null if waiting may be enough.
         */
        public val code: String? get() = outageCodeIn(message)
    }

    /** Show the screen for [state]. */
    public class NotAllowed(message: String, public val state: State) : FieldpassException(message)

    /** Ask again. At no tries left, the operator has been signed out and their work kept. */
    public class WrongPin(message: String, public val triesLeft: Int) : FieldpassException(message)

    /** The hub will not let this person in. */
    public class Denied(message: String, public val code: String) : FieldpassException(message)

    /** The hub refused the request. Repeating it unchanged will not help. */
    public class Refused(message: String, public val code: String) : FieldpassException(message)

    /** Try again once the phone has been unlocked. Nothing was deleted. */
    public class KeysLocked(message: String) : FieldpassException(message)

    /** Enrol again. Unsent work is kept, and reaches a reviewer afterwards. */
    public class KeysGone(message: String) : FieldpassException(message)

    /** Ask the operator to free some space. What was queued before is safe. */
    public class DiskFull(message: String) : FieldpassException(message)

    /** The disk, the Keystore or the agent itself failed. Report it. */
    public class Failed(message: String, cause: Throwable? = null) : FieldpassException(message, cause)
}

/** Runs [call], and lets none of the generated code's exceptions out. */
internal inline fun <T> translating(call: () -> T): T = try {
    call()
} catch (error: AgentException) {
    throw error.translated()
} catch (error: InternalException) {
    throw FieldpassException.Failed("The agent met a fault: ${error.message}.", error)
} catch (error: LinkageError) {
    throw FieldpassException.Failed("The agent's native library cannot be loaded on this phone.", error)
} catch (error: CharacterCodingException) {
    throw FieldpassException.InvalidInput("The text is not valid Unicode: it has half a character.", error)
}

/** For work that nobody waits for, whose failure the status or the next call will show. */
internal inline fun <T> orNull(call: () -> T): T? = try {
    call()
} catch (_: FieldpassException) {
    null
}

internal fun AgentException.translated(): Exception = when (this) {
    is AgentException.InvalidInput -> FieldpassException.InvalidInput(text)
    is AgentException.TryLater -> FieldpassException.TryLater(text, retryAfter?.toKotlinDuration())
    is AgentException.NotAllowed -> FieldpassException.NotAllowed(text, state)
    is AgentException.WrongPin -> FieldpassException.WrongPin(text, triesLeft.toInt())
    is AgentException.Denied -> FieldpassException.Denied(text, code)
    is AgentException.Refused -> FieldpassException.Refused(text, code)
    is AgentException.KeysLocked -> FieldpassException.KeysLocked(text)
    is AgentException.KeysGone -> FieldpassException.KeysGone(text)
    is AgentException.DiskFull -> FieldpassException.DiskFull(text)
    is AgentException.Cancelled -> CancellationException(text)
    is AgentException.Failed -> FieldpassException.Failed(text)
}
