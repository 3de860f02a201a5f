package fieldpass

import fieldpass.core.HostNetwork
import fieldpass.core.NetworkRoute
import java.net.Inet6Address
import java.net.InetAddress
import java.net.InetSocketAddress
import java.net.Proxy
import java.net.ProxySelector
import java.net.URI
import java.security.KeyStore
import java.security.cert.CertificateFactory
import java.security.cert.X509Certificate

/** Tells the agent of the phone's network settings. Each is read when it is needed, so a change applies at once. */
internal class PhoneNetwork(
    /** Android's own selector applies the network's proxy, its exclusions and its PAC script. */
    private val proxies: () -> ProxySelector?,
    /** Null unless the app trusts the phone's CAs. */
    private val ownCas: () -> KeyStore?,
    private val mayUseLocalNetwork: () -> Boolean,
) : HostNetwork {
    /** The agent tries a direct connection after these, so none is added here. */
    override fun routes(origin: String): List<NetworkRoute> =
        proxies()?.select(URI(origin)).orEmpty().mapNotNull { it.asRoute() }

    override fun rootsFor(host: String, chain: List<ByteArray>, atMillis: Long): List<ByteArray> {
        val store = ownCas() ?: return emptyList()
        val factory = CertificateFactory.getInstance("X.509")
        val issuers = chain.map {
            (factory.generateCertificate(it.inputStream()) as X509Certificate).issuerX500Principal
        }
        val cas = store.aliases().toList().map(store::getCertificate).filterIsInstance<X509Certificate>()
        return cas.filter { it.subjectX500Principal in issuers }.map { it.encoded }
    }

    override fun isLocalAndBlocked(host: String, port: UShort): Boolean {
        if (mayUseLocalNetwork()) return false
        // Even looking such a name up needs the permission.
        if (host.trimEnd('.').endsWith(".local", ignoreCase = true)) return true
        return InetAddress.getAllByName(host).any { it.isLocal }
    }
}

/** Null for a SOCKS proxy, which the agent cannot use. */
private fun Proxy.asRoute(): NetworkRoute? {
    val address = address() as? InetSocketAddress ?: return NetworkRoute.Direct
    if (type() != Proxy.Type.HTTP) return null
    return NetworkRoute.HttpProxy(address.hostString, address.port.toUShort(), username = null, password = null)
}

/** Private and link-local addresses. Java does not know fc00::/7 or 100.64.0.0/10. */
private val InetAddress.isLocal: Boolean
    get() {
        val (first, second) = address.map { it.toUByte().toInt() }
        val isInOtherRange = if (this is Inet6Address) first in 0xfc..0xfd else first == 100 && second in 64..127
        return isSiteLocalAddress || isLinkLocalAddress || isInOtherRange
    }
