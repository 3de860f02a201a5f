package fieldpass

import android.app.Activity
import android.content.Context
import fieldpass.platform.Installation
import fieldpass.platform.LocalNetworkActivity
import fieldpass.platform.SignInActivity
import fieldpass.sync.AutoSync
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.NonCancellable
import kotlinx.coroutines.SupervisorJob
import kotlinx.coroutines.cancelAndJoin
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.StateFlow
import kotlinx.coroutines.withContext
import java.io.File

/**
 * Enrolment, sign-in, capture and sync for one app. Get it with [of].
 *
 * Any thread may call it. Calls fail with a [FieldpassException]. It syncs by itself: at once while the
 * app is on screen, and through `JobScheduler` otherwise.
 */
public class Fieldpass internal constructor(private val host: Host) {
    private val life = SupervisorJob()
    private val scope = CoroutineScope(life + Dispatchers.IO)
    private val agent = Connection(host, scope)
    private val staging = Staging(File(host.folder, "staging"), scope)
    internal val autoSync = AutoSync(agent, host, scope)
    internal val redirects = Redirects(scope) { url -> agent.change { finishLogin(url) } }

    /** Null until the store has been read. When a call returns, this already shows what it did. */
    public val status: StateFlow<Status?> = agent.status

    /** The steps of every sync. A slow collector misses the oldest. */
    public val progress: Flow<SyncProgress> = agent.progress

    /** What became of the last sign-in. It may have been begun by a process that has since died. */
    public val signInState: StateFlow<SignInState> = redirects.state

    /** Reads the status now. Unlike [status], it says why if it cannot. */
    public suspend fun refreshStatus(): Status = agent.refresh()

    /**
     * Asks for the permission that Android 17 wants for a hub on the local network, and returns whether the app
     * has it. It shows nothing unless the app's manifest declares `ACCESS_LOCAL_NETWORK` and that is still to be
     * granted. Call it when the app opens.
     */
    public suspend fun requestLocalNetwork(activity: Activity): Boolean =
        withContext(Dispatchers.Main) { LocalNetworkActivity.request(activity) }

    /**
     * Enrols with a link that the person scanned or pasted, and returns the device's id. Words around the
     * link are ignored. Safe to repeat. A link from an intent belongs to `EnrollActivity`, which asks first.
     */
    public suspend fun enroll(link: String): String = agent.change { enroll(EnrollmentLink.find(link)?.url ?: link) }

    /**
     * The way out of a Keystore that keeps failing: the phone can then enrol again, and its unsent work goes
     * to a reviewer. It is refused while the keys work or are only locked. Ask the person first.
     */
    public suspend fun abandonKeys(): Unit = agent.change { abandonKeys() }

    /**
     * Opens the hub's sign-in in a Custom Tab, and returns. Follow [signInState] and [status] for the
     * result. With [privateTab], a browser that can do so keeps none of the operator's cookies. Entra's check
     * for a compliant device fails in a private tab.
     */
    public suspend fun signIn(activity: Activity, hint: String? = null, privateTab: Boolean = true) {
        requestLocalNetwork(activity)
        val url = beginSignIn(hint)
        withContext(Dispatchers.Main) { SignInActivity.open(activity, url, privateTab) }
    }

    internal suspend fun beginSignIn(hint: String?): String =
        agent.call { beginLogin(host.redirect, hint) }.also { redirects.reset() }

    /** Works offline. The operator's queued work still uploads. */
    public suspend fun signOut(): Unit = queueing { agent.change { logout() } }

    /** Sets or changes the current operator's PIN. */
    public suspend fun setPin(pin: String): Unit = agent.change { setPin(pin) }

    public suspend fun unlock(pin: String): Unit = agent.change { unlock(pin) }

    /** An operator with a PIN must give it again. */
    public suspend fun lock(): Unit = agent.change { lock() }

    /** A shift change to someone in `Status.operators`. Works offline. [pin] is needed if they have one. */
    public suspend fun switchOperator(email: String, pin: String? = null): Unit =
        agent.change { switchOperator(email, pin) }

    /**
     * Queues one JSON value of up to 256 KiB, and returns once it is durable. It needs no network, and it
     * runs to its end even if the caller is cancelled: a screen that closes loses nothing.
     */
    public suspend fun capture(kind: String, json: String, attachments: List<Attachment> = emptyList()): Captured =
        queueing { agent.change { staging.withFiles(attachments) { files -> capture(kind, json, files) } } }

    /** The device's recent captures, newest first. */
    public suspend fun queue(limit: Int = 50): List<QueueEntry> = agent.call { queue(limit.coerceAtLeast(0).toUInt()) }

    /** The operator's own captures with their values, newest first. It does not put off the idle lock. */
    public suspend fun recent(limit: Int = 50): List<CaptureDetail> =
        agent.call { recent(limit.coerceAtLeast(0).toUInt()) }

    /** One of the operator's own captures: one that this phone keeps, or one that a reviewer has returned. */
    public suspend fun show(id: String): CaptureDetail = agent.call { show(id) }

    /**
     * Queues the whole corrected value of one of the operator's own captures, as [capture] does. The earlier
     * attachments still stand, so give only new ones. [reason] is at most 500 characters.
     */
    public suspend fun amend(
        id: String,
        json: String,
        attachments: List<Attachment> = emptyList(),
        reason: String? = null,
    ): Captured =
        queueing { agent.change { staging.withFiles(attachments) { files -> amend(id, json, files, reason) } } }

    /** As [amend], for a capture that should never have been made. */
    public suspend fun withdraw(id: String, reason: String? = null): Captured =
        queueing { agent.change { withdraw(id, reason) } }

    /** What reviewers have said of the operator's captures, newest first. It does not put off the idle lock. */
    public suspend fun reviews(): List<ReviewedCapture> = agent.call { reviews() }

    /** A collection's documents, in order of key. Needs no network. */
    public suspend fun read(collection: String): List<Document> = agent.call { read(collection) }

    public suspend fun read(collection: String, key: String): Document? = agent.call { readOne(collection, key) }

    /**
     * Whether the operator's roles, and the app's policies if it has any, allow [action]. [resource] and
     * [context] are JSON objects. Needs no network. An app with policies needs AARs that were built with
     * `-Pfieldpass.policies=true`.
     */
    public suspend fun may(action: String, resource: String = "{}", context: String = "{}"): Decision =
        agent.call { may(action, resource, context) }.translated()

    /**
     * The `Authorization` and `DPoP` headers for one request to the app's own API. [nonce] is that API's
     * last `DPoP-Nonce`, if it uses them.
     */
    public suspend fun headers(method: String, url: String, nonce: String? = null): Map<String, String> =
        agent.call { headers(method, url, nonce) }.let { mapOf("Authorization" to it.authorization, "DPoP" to it.dpop) }

    /** For a "send now" button. It succeeds when nothing is left to send. Cancelling it loses nothing. */
    public suspend fun sync(): Report = autoSync.syncNow()

    private suspend fun <T> queueing(work: suspend () -> T): T = withContext(NonCancellable) {
        withContext(Dispatchers.IO) { work().also { autoSync.background.request() } }
    }

    /** Stops everything, as the end of the process would. */
    internal suspend fun close() {
        life.cancelAndJoin()
        agent.close()
    }

    public companion object {
        /** The app's one instance. It does not wait for the disk or the Keystore. */
        @JvmStatic
        public fun of(context: Context): Fieldpass = Installation.of(context)
    }
}
