package fieldpass.support

import java.net.URI
import java.net.URLEncoder
import java.net.http.HttpClient
import java.net.http.HttpRequest
import java.net.http.HttpRequest.BodyPublishers
import java.net.http.HttpResponse.BodyHandlers

fun httpClient(): HttpClient.Builder = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1)

fun encoded(fields: Map<String, String>) =
    fields.entries.joinToString("&") { (name, value) -> "$name=${URLEncoder.encode(value, Charsets.UTF_8)}" }

fun formPost(to: URI, fields: Map<String, String>): HttpRequest = HttpRequest.newBuilder(to)
    .header("Content-Type", "application/x-www-form-urlencoded")
    .POST(BodyPublishers.ofString(encoded(fields)))
    .build()

/** Goes through a sign-in with new cookies, pressing each page's first button. Returns the redirect to the app. */
fun walkSignIn(url: String): String {
    val browser = httpClient().build()
    // The JDK's own cookie jar quotes values in a way that no browser does.
    val cookies = mutableMapOf<String, String>()
    var request = HttpRequest.newBuilder(URI(url)).build()
    val hub = request.uri().authority
    repeat(20) {
        val sent = HttpRequest.newBuilder(request) { _, _ -> true }.header("Cookie", cookies.values.joinToString("; "))
        val reply = browser.send(sent.build(), BodyHandlers.ofString())
        reply.headers().allValues("Set-Cookie").forEach { cookies[it.substringBefore('=')] = it.substringBefore(';') }
        val next = reply.headers().firstValue("Location").map(request.uri()::resolve).orElse(null)
        if (next != null && next.authority != hub) return next.toString()
        request = next?.let { HttpRequest.newBuilder(it).build() } ?: firstForm(request.uri(), reply.body())
    }
    error("the sign-in goes round in circles")
}

private fun firstForm(page: URI, html: String): HttpRequest {
    fun String.attribute(name: String) =
        Regex(""" $name="([^"]*)"""").find(this)?.groupValues?.get(1)?.replace("&#38;", "&")

    val form = checkNotNull(Regex("<form.*?</form>", RegexOption.DOT_MATCHES_ALL).find(html)) { "stuck at $html" }.value
    val tags = Regex("<input[^>]*>").findAll(form) + Regex("<button[^>]*>").findAll(form).take(1)
    val fields = tags.mapNotNull { tag -> tag.value.attribute("name")?.to(tag.value.attribute("value").orEmpty()) }
    return formPost(page.resolve(form.attribute("action").orEmpty()), fields.toMap())
}
