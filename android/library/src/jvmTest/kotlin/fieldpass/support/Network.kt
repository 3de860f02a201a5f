// What can lie between a phone and its hub.
package fieldpass.support

import fieldpass.PhoneNetwork
import java.io.File
import java.io.IOException
import java.net.InetSocketAddress
import java.net.Proxy
import java.net.ProxySelector
import java.net.Socket
import java.net.SocketAddress
import java.net.URI
import java.security.KeyStore
import javax.net.ssl.KeyManagerFactory
import javax.net.ssl.SSLContext
import kotlin.concurrent.thread

/** What Android's settings would say. */
internal class NetworkSettings : ProxySelector() {
    @Volatile var proxies = listOf(Proxy.NO_PROXY)

    @Volatile var ownCas: KeyStore? = null

    @Volatile var mayUseLocalNetwork = true

    val network = PhoneNetwork({ this }, ::ownCas, ::mayUseLocalNetwork)

    override fun select(uri: URI) = proxies

    override fun connectFailed(uri: URI, address: SocketAddress, error: IOException) = Unit
}

/** Ends TLS on loopback in front of [hub]. Its certificate is its own CA, and lasts 30 days. */
class TlsFront(folder: File, private val hub: InetSocketAddress) : AutoCloseable {
    val keyStore = makeCertificate(File(folder, "front.p12"))
    private val server = SSLContext.getInstance("TLS").run {
        val keys = KeyManagerFactory.getInstance("PKIX").apply { init(keyStore, PASSWORD.toCharArray()) }
        init(keys.keyManagers, null, null)
        serverSocketFactory.createServerSocket(0, 50, hub.address)
    }
    val url = "https://127.0.0.1:${server.localPort}"

    init {
        untilClosed {
            while (true) {
                val client = server.accept()
                val upstream = Socket(hub.address, hub.port)
                for ((from, to) in listOf(client to upstream, upstream to client)) {
                    untilClosed { to.use { from.getInputStream().transferTo(it.getOutputStream()) } }
                }
            }
        }
    }

    override fun close() = server.close()

    private fun untilClosed(work: () -> Unit) = thread(isDaemon = true) { runCatching(work) }

    private fun makeCertificate(file: File): KeyStore {
        val keytool = File(System.getProperty("java.home"), "bin/keytool").path
        val options = "-genkeypair -keyalg EC -dname CN=hub -ext san=ip:127.0.0.1 -startdate -1d -validity 30"
        val command = listOf(keytool) + options.split(' ') + listOf("-keystore", file.path, "-storepass", PASSWORD)
        val making = ProcessBuilder(command).redirectErrorStream(true).start()
        val output = making.inputStream.readBytes().decodeToString()
        check(making.waitFor() == 0) { output }
        return KeyStore.getInstance(file, PASSWORD.toCharArray())
    }

    private companion object {
        const val PASSWORD = "for-tests"
    }
}

/** A real Tinyproxy on loopback. */
class ForwardProxy(folder: File) : AutoCloseable {
    private val address = freeAddress()
    private val log = File(folder, "proxy.log")
    private val process: Process

    val proxy = Proxy(Proxy.Type.HTTP, address)
    val tunnels get() = log.readLines().count { "CONNECT 127.0.0.1:" in it }

    init {
        val settings = File(folder, "proxy.conf")
        settings.writeText("Listen 127.0.0.1\nPort ${address.port}\nLogFile \"$log\"\nLogLevel Connect\n")
        process = ProcessBuilder("tinyproxy", "-d", "-c", settings.path).start()
        while (runCatching { Socket(address.address, address.port).close() }.isFailure) {
            check(process.isAlive) { "the proxy stopped" }
            Thread.sleep(20)
        }
    }

    override fun close() {
        process.destroyForcibly().waitFor()
    }
}
