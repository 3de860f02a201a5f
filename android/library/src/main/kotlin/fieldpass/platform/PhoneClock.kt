package fieldpass.platform

import android.content.ContentResolver
import android.os.SystemClock
import android.provider.Settings
import fieldpass.core.ClockReading
import fieldpass.core.HostClock
import java.util.UUID

/** Time that counts through deep sleep, and which boot it counts from. */
internal class PhoneClock(resolver: ContentResolver) : HostClock {
    // With no count, each process passes for a new boot: captures are marked uncertain and the PIN is
    // asked for again, which errs on the safe side.
    private val boot by lazy {
        Settings.Global.getString(resolver, Settings.Global.BOOT_COUNT) ?: UUID.randomUUID().toString()
    }

    override fun read() = ClockReading(System.currentTimeMillis(), SystemClock.elapsedRealtime(), boot)
}
