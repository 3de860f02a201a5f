package fieldpass.support

import org.json.JSONArray
import org.json.JSONObject
import java.io.File
import java.net.InetAddress
import java.net.InetSocketAddress
import java.net.ServerSocket
import java.net.URI
import java.net.http.HttpRequest
import java.net.http.HttpRequest.BodyPublishers
import java.net.http.HttpResponse.BodyHandlers
import java.security.MessageDigest
import java.util.Base64

const val OP1 = "op1.north@example.com"
const val OP2 = "op2.north@example.com"
const val REDIRECT = "com.example.meters:/callback"

/** Below the range that the system hands out, so that nothing takes the port while its server is stopped. */
fun freeAddress() =
    generateSequence { InetSocketAddress(InetAddress.getByName("127.0.0.1"), (10_000..30_000).random()) }
        .first { runCatching { ServerSocket(it.port, 1, it.address).close() }.isSuccess }

/** A real `fieldpass demo` on loopback, with the sample's redirect registered. */
class Hub(private val folder: File) : AutoCloseable {
    val address = freeAddress()
    val url = "http://127.0.0.1:${address.port}"
    private val client = httpClient().build()
    private var process: Process? = null
    private val adminToken by lazy { signInToConsole("it@example.com") }
    private val reviewerToken by lazy { signInToConsole("head.north@example.com") }
    private val serviceToken by lazy {
        JSONObject(File(folder, "demo.json").readText()).at("apps", "field").getString("service_token")
    }

    fun start(publicUrl: String = url) {
        val log = File(folder.parentFile, "hub.log")
        val command = listOf(System.getProperty("fieldpass.hub"), "demo", "--listen", url.removePrefix("http://"))
        val builder = ProcessBuilder(
            command + listOf("--data", folder.path, "--public-url", publicUrl),
        ).redirectErrorStream(true).redirectOutput(log)
        builder.environment().keys.removeIf { it.startsWith("FIELDPASS_") }
        val started = builder.start().also { process = it }
        while (runCatching { send(HttpRequest.newBuilder(URI("$url/readyz")).build()) }.isFailure) {
            check(started.isAlive) { "the hub stopped: ${log.readText()}" }
            Thread.sleep(20)
        }
    }

    fun stop() {
        process?.destroyForcibly()?.waitFor()
    }

    override fun close() = stop()

    fun registerRedirect() {
        val rules = admin("GET", "/apps").items().single { it.getString("id") == "field" }.at("rules")
        admin("PUT", "/apps/field", rules.put("redirects", JSONArray(listOf(REDIRECT))))
    }

    fun link(): String =
        admin("POST", "/enrollments", json("app" to "field", "plant" to "north", "label" to "Phone")).getString("link")

    fun revoke(device: String) = admin("POST", "/devices/$device/revoke", json("reason" to "lost"))

    fun disable(email: String) {
        admin("POST", "/users/${userId(email)}/disable", json("reason" to "left"))
    }

    /** Gives the app the maintenance preset and the example policies. Returns the id of its technician at `north`. */
    fun adoptMaintenancePolicies(technician: String): String {
        val id = userId(technician)
        val attributes = json("employment_type" to "text", "sites" to "set", "skills" to "set")
        admin("POST", "/apps/field/presets", json("preset" to "maintenance"))
        admin("PUT", "/governance", json("attributes" to attributes))
        admin("POST", "/users/$id/grants", json("app" to "field", "role" to "field-technician", "plant" to "north"))
        admin("POST", "/users/$id/attributes", json("sites" to JSONArray(listOf("north"))))
        val policy = File(System.getProperty("fieldpass.repository"), "policy")
        val book = JSONObject(File(policy, "vectors.json").readText()).at("book")
        admin("PUT", "/apps/field/policies", book.put("text", File(policy, "examples/maintenance.cedar").readText()))
        return id
    }

    fun standing(device: String): String =
        admin("GET", "/devices").items().single { it.getString("id") == device }.getString("status")

    fun quarantine() = admin("GET", "/quarantine").items()

    fun review(id: String, state: String, comment: String) =
        asReviewer("$id/review", json("state" to state, "comment" to comment))

    fun amend(id: String, payload: JSONObject, reason: String) =
        asReviewer("$id/amend", json("payload" to payload, "reason" to reason))

    fun feed() = backend("GET", "/apps/field/captures").items()

    fun publish(key: String, body: JSONObject) =
        backend("PUT", "/apps/field/collections/orders/$key", json("plant" to "north", "body" to body))

    fun isActive(token: String) = backend("POST", "/tokens/validate", json("token" to token)).getBoolean("active")

    fun download(attachment: JSONObject): ByteArray = call("GET", attachment.getString("url"), serviceToken, null)

    private fun userId(email: String) = admin("GET", "/users?email=$email").items().single().getString("id")

    private fun admin(method: String, path: String, body: JSONObject? = null) =
        parsed(call(method, "$url/api/v1/admin$path", adminToken, body))

    private fun asReviewer(path: String, body: JSONObject) =
        parsed(call("POST", "$url/api/v1/admin/captures/$path", reviewerToken, body))

    private fun backend(method: String, path: String, body: JSONObject? = null) =
        parsed(call(method, "$url/api/v1$path", serviceToken, body))

    private fun call(method: String, to: String, token: String, body: JSONObject?) = send(
        HttpRequest.newBuilder(URI(to))
            .headers("Authorization", "Bearer $token", "Content-Type", "application/json")
            .method(method, body?.let { BodyPublishers.ofString(it.toString()) } ?: BodyPublishers.noBody())
            .build(),
    )

    private fun send(request: HttpRequest): ByteArray {
        val reply = client.send(request, BodyHandlers.ofByteArray())
        check(reply.statusCode() < 300) { "$request: ${reply.statusCode()} ${reply.body().decodeToString()}" }
        return reply.body()
    }

    private fun parsed(body: ByteArray) = JSONObject(body.decodeToString().ifEmpty { "{}" })

    private fun signInToConsole(email: String): String {
        val verifier = "v".repeat(43)
        val digest = MessageDigest.getInstance("SHA-256").digest(verifier.toByteArray())
        val app = mapOf("client_id" to "console", "redirect_uri" to "http://127.0.0.1:9/callback")
        val request = mapOf(
            "response_type" to "code",
            "scope" to "openid",
            "code_challenge" to Base64.getUrlEncoder().withoutPadding().encodeToString(digest),
            "code_challenge_method" to "S256",
            "provider" to "entra",
            "login_hint" to email,
        )
        val back = URI(walkSignIn("$url/oauth/authorize?${encoded(app + request)}"))
        val code = back.query.split('&').single { it.startsWith("code=") }.removePrefix("code=")
        val exchange = mapOf("grant_type" to "authorization_code", "code" to code, "code_verifier" to verifier)
        return parsed(send(formPost(URI("$url/oauth/token"), app + exchange))).getString("access_token")
    }
}

fun json(vararg fields: Pair<String, Any>) = JSONObject().apply { fields.forEach { (name, value) -> put(name, value) } }

fun JSONObject.at(vararg path: String): JSONObject = path.fold(this, JSONObject::getJSONObject)

fun JSONObject.items(name: String = "items") = getJSONArray(name).run { List(length(), ::getJSONObject) }

fun List<JSONObject>.column(name: String) = map { it.getString(name) }
