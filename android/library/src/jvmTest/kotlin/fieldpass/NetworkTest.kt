package fieldpass

import fieldpass.core.NetworkRoute
import fieldpass.support.ForwardProxy
import fieldpass.support.NetworkSettings
import fieldpass.support.TlsFront
import fieldpass.support.inTheField
import kotlinx.coroutines.CoroutineStart
import kotlinx.coroutines.async
import kotlinx.coroutines.flow.filterIsInstance
import kotlinx.coroutines.flow.first
import java.net.InetSocketAddress
import java.net.Proxy
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse
import kotlin.test.assertNull
import kotlin.test.assertTrue
import kotlin.time.Duration
import kotlin.time.Duration.Companion.days

class NetworkTest {
    private suspend fun outageOf(call: suspend () -> Any) = assertFailsWith<FieldpassException.TryLater> { call() }.code

    @Test
    fun `a phone reaches a hub with a private CA through the system's proxy, and names what stops it`() = inTheField {
        TlsFront(folder, hub.address).use { front ->
            val link = hub.link().replace(hub.url, front.url)
            hub.stop()
            hub.start(publicUrl = front.url)

            ForwardProxy(folder).use { proxy ->
                phone.settings.proxies = listOf(proxy.proxy)
                assertEquals("untrusted_certificate", outageOf { app.enroll(link) })
                phone.settings.ownCas = front.keyStore
                phone.clock.error = 90.days
                assertEquals("check_date", outageOf { app.enroll(link) })
                phone.clock.error = Duration.ZERO
                app.enroll(link)

                // From now on it knows the hub's time.
                phone.clock.error = 90.days
                val tunnels = proxy.tunnels
                app.sync()
                assertTrue(proxy.tunnels > tunnels)
            }

            // The proxy is down, so the phone connects directly.
            phone.restart()
            app.sync()

            // When that fails too, the proxy is named.
            phone.settings.ownCas = null
            phone.restart()
            assertEquals("proxy", outageOf { app.sync() })
            val retry = async(start = CoroutineStart.UNDISPATCHED) {
                app.progress.filterIsInstance<SyncProgress.Retrying>().first()
            }
            app.autoSync.isOnScreen.value = true
            assertEquals("proxy", retry.await().code)

            phone.settings.ownCas = front.keyStore
            app.sync()
        }
    }

    @Test
    fun `an outage that may pass by itself has no code`() = inTheField {
        val link = hub.link()
        hub.stop()
        assertNull(outageOf { app.enroll(link) })
    }

    @Test
    fun `the system's routes keep their order, without SOCKS`() {
        val address = InetSocketAddress.createUnresolved("proxy.example.com", 50_000)
        val settings = NetworkSettings()
        settings.proxies = listOf(Proxy(Proxy.Type.SOCKS, address), Proxy(Proxy.Type.HTTP, address), Proxy.NO_PROXY)
        assertEquals(
            listOf(NetworkRoute.HttpProxy("proxy.example.com", 50_000u, null, null), NetworkRoute.Direct),
            settings.network.routes("https://hub.example.com"),
        )
    }

    /** These addresses are only parsed. Nothing is looked up, and nothing connects. */
    @Test
    fun `the permission is blamed only when it is missing and the host is local`() {
        val settings = NetworkSettings()
        val local = listOf("10.1.2.3", "172.31.0.1", "192.168.1.9", "100.64.0.1", "fd12::1", "fe80::1", "Hub.LOCAL.")
        val others = listOf("127.0.0.1", "::1", "192.0.2.1", "172.32.0.1", "100.128.0.1", "2001:db8::1")
        assertFalse(local.any { settings.network.isLocalAndBlocked(it, 443u) })
        settings.mayUseLocalNetwork = false
        assertEquals(local, (local + others).filter { settings.network.isLocalAndBlocked(it, 443u) })
    }
}
