package fieldpass.platform

import android.app.job.JobParameters
import android.app.job.JobService
import fieldpass.Fieldpass
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.Job
import kotlinx.coroutines.MainScope
import kotlinx.coroutines.cancel
import kotlinx.coroutines.launch
import kotlinx.coroutines.withContext

/** Runs a sync for the system. One that is stopped carries on from the same place next time. */
internal class SyncService : JobService() {
    private val scope = MainScope()
    private val running = mutableMapOf<Int, Job>()

    override fun onStartJob(params: JobParameters): Boolean {
        val background = Fieldpass.of(this).autoSync.background
        running[params.jobId] = scope.launch {
            val again = withContext(Dispatchers.IO) { background.run(params.jobId == Jobs.PERIODIC) }
            jobFinished(params, again)
        }
        return true
    }

    override fun onStopJob(params: JobParameters): Boolean {
        running.remove(params.jobId)?.cancel()
        return true
    }

    override fun onDestroy() {
        scope.cancel()
        super.onDestroy()
    }
}
