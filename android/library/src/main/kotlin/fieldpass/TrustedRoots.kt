package fieldpass

import java.io.InputStream
import java.security.cert.CertificateException
import java.security.cert.CertificateFactory

/** Each certificate of a PEM or DER file, as DER. The agent would skip a bad one without a word. */
internal fun readRoots(file: InputStream): List<ByteArray> = try {
    CertificateFactory.getInstance("X.509").generateCertificates(file).map { it.encoded }
        .ifEmpty { throw CertificateException("it holds no certificate") }
} catch (error: CertificateException) {
    throw FieldpassException.Failed("The app's file of extra roots cannot be used: ${error.message}.", error)
}
