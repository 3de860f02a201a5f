package fieldpass.platform

import android.content.ContentResolver
import android.os.SystemClock
import android.provider.Settings
import fieldpass.bootIdentity
import fieldpass.core.ClockReading
import fieldpass.core.HostClock
import java.io.File

private const val KERNEL_BOOT_ID = "/proc/sys/kernel/random/boot_id"

/** Time that counts through deep sleep, and which boot it counts from. */
internal class PhoneClock(resolver: ContentResolver) : HostClock {
    private val boot by lazy {
        bootIdentity(Settings.Global.getString(resolver, Settings.Global.BOOT_COUNT), File(KERNEL_BOOT_ID))
    }

    override fun read() = ClockReading(System.currentTimeMillis(), SystemClock.elapsedRealtime(), boot)
}
