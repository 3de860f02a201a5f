package fieldpass.platform

import android.app.job.JobInfo
import android.app.job.JobScheduler
import android.content.ComponentName
import android.content.Context
import android.net.NetworkCapabilities
import android.net.NetworkRequest
import android.util.Log
import fieldpass.sync.Scheduler
import kotlin.time.Duration
import kotlin.time.Duration.Companion.minutes
import kotlin.time.Duration.Companion.seconds

/** Books [SyncService] with `JobScheduler`. */
internal class Jobs(private val context: Context) : Scheduler {
    override fun runOnce(after: Duration): Boolean = withScheduler {
        val job = job(ONCE)
            .setMinimumLatency(after.inWholeMilliseconds)
            .setBackoffCriteria(BACK_OFF.inWholeMilliseconds, JobInfo.BACKOFF_POLICY_EXPONENTIAL)
        schedule(job.build())
    } == JobScheduler.RESULT_SUCCESS

    override fun runPeriodically() {
        withScheduler {
            if (getPendingJob(PERIODIC) == null) schedule(job(PERIODIC).setPeriodic(PERIOD.inWholeMilliseconds).build())
        }
    }

    override fun cancelAll() {
        withScheduler { listOf(ONCE, PERIODIC).forEach(::cancel) }
    }

    private fun job(id: Int): JobInfo.Builder {
        // NETWORK_TYPE_ANY waits for a network that reaches the internet. A plant's may reach only the hub.
        val network = NetworkRequest.Builder()
            .addCapability(NetworkCapabilities.NET_CAPABILITY_INTERNET)
            .removeCapability(NetworkCapabilities.NET_CAPABILITY_NOT_VPN)
        return JobInfo.Builder(id, ComponentName(context, SyncService::class.java))
            .setRequiredNetwork(network.build())
            .setPersisted(true)
    }

    /** A capture that is on disk must not look failed because the app is over its quota of jobs. */
    private fun <T> withScheduler(work: JobScheduler.() -> T): T? = try {
        checkNotNull(context.getSystemService(JobScheduler::class.java)).work()
    } catch (error: RuntimeException) {
        Log.w("Fieldpass", "Background sync could not be scheduled", error)
        null
    }

    companion object {
        // "FP" in the top bytes, far from the ids that WorkManager counts up from zero.
        const val ONCE = 0x46500001
        const val PERIODIC = 0x46500002
        private val BACK_OFF = 30.seconds

        /** The shortest that Android allows. It bounds how long a pocketed phone can miss its revocation. */
        private val PERIOD = 15.minutes
    }
}
