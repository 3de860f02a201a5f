package fieldpass

import kotlinx.coroutines.runBlocking
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertIs
import kotlin.time.Duration
import kotlin.time.Duration.Companion.seconds

class RedirectsTest {
    private val operator = Operator("id", "op@example.com", "Op", emptyList(), emptyList(), false, false)
    private val pauses = mutableListOf<Long>()

    private fun outcome(failures: Int, retryAfter: Duration? = null) = runBlocking {
        var left = failures
        val redirects = Redirects(this, { pauses += it.inWholeSeconds }) {
            if (left-- > 0) throw FieldpassException.TryLater("No signal.", retryAfter) else operator
        }
        redirects.accept("app:/callback").join()
        redirects.state.value
    }

    @Test
    fun `a link that drops during the exchange is tried again`() {
        assertEquals(SignInState.Finished(operator), outcome(failures = 4))
        assertEquals(listOf<Long>(1, 1, 2, 4), pauses)
    }

    @Test
    fun `tries keep to Retry-After, and end with the code's two minutes`() {
        assertIs<FieldpassException.TryLater>(assertIs<SignInState.Failed>(outcome(99, 50.seconds)).error)
        assertEquals(listOf<Long>(50, 50), pauses)
    }
}
