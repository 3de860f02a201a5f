package fieldpass

import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Job
import kotlinx.coroutines.delay
import kotlinx.coroutines.flow.MutableStateFlow
import kotlinx.coroutines.flow.asStateFlow
import kotlinx.coroutines.launch
import kotlinx.coroutines.sync.Mutex
import kotlinx.coroutines.sync.withLock
import kotlin.time.Duration
import kotlin.time.Duration.Companion.seconds

/** Finishes sign-ins in the process's scope, so that no screen has to outlive the exchange. */
internal class Redirects(
    private val scope: CoroutineScope,
    private val pause: suspend (Duration) -> Unit = { delay(it) },
    private val finish: suspend (String) -> Operator,
) {
    private val current = MutableStateFlow<SignInState>(SignInState.Idle)
    private val turn = Mutex()
    private var taken: String? = null

    val state = current.asStateFlow()

    fun accept(url: String): Job = scope.launch {
        turn.withLock {
            // A browser may deliver twice. The agent would refuse the second, which would look like a failure.
            if (url == taken) return@launch
            current.value = SignInState.Finishing
            current.value = try {
                SignInState.Finished(finishPatiently(url)).also { taken = url }
            } catch (error: FieldpassException) {
                SignInState.Failed(error)
            }
        }
    }

    fun reset() {
        current.value = SignInState.Idle
    }

    fun fail(error: FieldpassException) {
        current.value = SignInState.Failed(error)
    }

    /** A link that drops just now should not send the operator back to their password. */
    private suspend fun finishPatiently(url: String): Operator {
        var waited = Duration.ZERO
        while (true) {
            try {
                return finish(url)
            } catch (error: FieldpassException.TryLater) {
                val wait = maxOf(waited.coerceIn(1.seconds, 15.seconds), error.retryAfter ?: Duration.ZERO)
                waited += wait
                if (waited >= CODE_LIFE) throw error
                pause(wait)
            }
        }
    }

    private companion object {
        val CODE_LIFE = 120.seconds
    }
}
