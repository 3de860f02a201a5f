package fieldpass

import fieldpass.support.inTheField
import java.io.File
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertNotEquals
import kotlin.time.Duration.Companion.days

class BootIdentityTest {
    private val kernelId = File("/proc/sys/kernel/random/boot_id")
    private val unreadable = File(kernelId, "nothing")

    @Test
    fun `without a boot count the kernel's id is the same for every process`() {
        assertEquals("17", bootIdentity("17", kernelId))
        assertEquals(kernelId.readText().trim(), bootIdentity(null, kernelId))
        assertNotEquals(bootIdentity(null, unreadable), bootIdentity(null, unreadable))
    }

    @Test
    fun `a phone that is up ten days with no boot id keeps its lease in a new process`() = inTheField {
        phone.clock.elapsed = 10.days
        startShift()
        phone.restart { phone.clock.boot = bootIdentity(null, unreadable) }
        assertEquals(State.ACTIVE, app.refreshStatus().state)
    }
}
