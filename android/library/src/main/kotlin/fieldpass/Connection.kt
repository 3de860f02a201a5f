package fieldpass

import fieldpass.core.Agent
import fieldpass.core.Observation
import fieldpass.core.Observer
import fieldpass.core.Setup
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.channels.BufferOverflow
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.flow.MutableSharedFlow
import kotlinx.coroutines.flow.MutableStateFlow
import kotlinx.coroutines.flow.asSharedFlow
import kotlinx.coroutines.flow.asStateFlow
import kotlinx.coroutines.launch
import kotlinx.coroutines.sync.Mutex
import kotlinx.coroutines.sync.withLock
import kotlinx.coroutines.withContext
import java.io.File

/** The way to the Rust agent: opens it off the main thread, and turns its callbacks into flows. */
internal class Connection(private val host: Host, scope: CoroutineScope) : AutoCloseable {
    private class Opened(val agent: Agent, val observation: Observation)

    private val latest = MutableStateFlow<Status?>(null)
    private val steps = MutableSharedFlow<SyncProgress>(0, 64, BufferOverflow.DROP_OLDEST)
    private val stale = Channel<Unit>(Channel.CONFLATED)
    private val reading = Mutex()

    val status = latest.asStateFlow()
    val progress = steps.asSharedFlow()

    // The callbacks only hand over, so no collector ever runs on one of the agent's threads.
    private val observer = object : Observer {
        // Publishing this value could put it after a newer one from `refresh`.
        override fun onStatus(status: Status) {
            stale.trySend(Unit)
        }

        override fun onProgress(progress: fieldpass.core.SyncProgress) {
            scope.launch(inOrder) { steps.emit(progress.translated()) }
        }
    }
    private val inOrder = Dispatchers.Default.limitedParallelism(1)

    // A `lazy` that throws is tried again, so a full disk at start-up is not for ever.
    private val opened = lazy {
        val setup = Setup(File(host.folder, "agent").path, host.appVersion, host.extraRoots())
        val agent = Agent.withNetwork(setup, host.keys, host.clock, host.network)
        Opened(agent, agent.observe(observer))
    }

    init {
        stale.trySend(Unit)
        scope.launch { while (stale.receiveCatching().isSuccess) orNull { refresh() } }
    }

    suspend fun <T> call(work: suspend Agent.() -> T): T = try {
        withContext(Dispatchers.IO) { translating { opened.value.agent.work() } }
    } catch (error: FieldpassException.NotAllowed) {
        // Time alone can lock an operator or end a lease, and this may be the first sign of it.
        stale.trySend(Unit)
        throw error
    }

    /** For a call that changes the status, even by failing. [status] shows the change when it returns. */
    suspend fun <T> change(work: suspend Agent.() -> T): T {
        val outcome = runCatching { call(work) }
        orNull { refresh() }
        return outcome.getOrThrow()
    }

    suspend fun refresh(): Status = reading.withLock { call { status() }.also { latest.value = it } }

    override fun close() {
        if (!opened.isInitialized()) return
        opened.value.observation.close()
        opened.value.agent.close()
    }
}
