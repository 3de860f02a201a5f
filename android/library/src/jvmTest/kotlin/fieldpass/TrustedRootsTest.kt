package fieldpass

import java.security.KeyStore
import java.util.Base64
import javax.net.ssl.TrustManagerFactory
import javax.net.ssl.X509TrustManager
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith

class TrustedRootsTest {
    @Test
    fun `a file of PEM or DER gives each certificate`() {
        val trust = TrustManagerFactory.getInstance("PKIX").apply { init(null as KeyStore?) }
        val (one, two) = (trust.trustManagers.single() as X509TrustManager).acceptedIssuers.map { it.encoded }
        val pem = listOf(one, two).joinToString("") {
            "-----BEGIN CERTIFICATE-----\n${Base64.getMimeEncoder().encodeToString(it)}\n-----END CERTIFICATE-----\n"
        }
        assertEquals(listOf(one.toList(), two.toList()), readRoots(pem.byteInputStream()).map { it.toList() })
        assertEquals(listOf(one.toList()), readRoots(one.inputStream()).map { it.toList() })
    }

    @Test
    fun `a file with no certificate is an error`() {
        for (text in listOf("", "not a certificate")) {
            assertFailsWith<FieldpassException.Failed> { readRoots(text.byteInputStream()) }
        }
    }
}
