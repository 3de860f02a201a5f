package fieldpass

import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFalse
import kotlin.test.assertNull

class EnrollmentLinkTest {
    private val secrets = "s=Ab-_1&k=Zz9"

    @Test
    fun `a link is found among words and tracking, with its fragment whole`() {
        val link = "https://hub.example.com/enroll#$secrets"
        val texts = listOf(link, " $link\n", "Use <$link>.", "HTTPS://Hub.Example.com/enroll?utm=a#$secrets")
        for (text in texts) {
            assertEquals(
                "hub.example.com" to link,
                EnrollmentLink.find(text)?.run {
                    host to url
                },
                text,
            )
        }
        assertEquals("[::1]:8470", EnrollmentLink.find("http://[::1]:8470/enroll#$secrets")?.host)
    }

    @Test
    fun `a link whose host could be misread is no link`() {
        val authorities = listOf(
            "hub.example.com@other.example",
            "hub.example.com:1@other.example",
            "other.example\\@hub.example.com",
            "other.example/hub.example.com",
            "hub.ex\u0430mple.com",
            "hub.example.com%2eother.example",
            "hub.example.com\t.other.example",
        )
        for (authority in authorities) assertNull(EnrollmentLink.find("https://$authority/enroll#$secrets"), authority)
    }

    @Test
    fun `a link that lost its fragment is no link`() {
        for (text in listOf(null, "", "https://hub.example.com/enroll", "https://hub.example.com/enroll?$secrets")) {
            assertNull(EnrollmentLink.find(text), text)
        }
    }

    @Test
    fun `printing a link does not show its secret`() {
        assertFalse("Ab-_1" in checkNotNull(EnrollmentLink.find("https://hub.example.com/enroll#$secrets")).toString())
    }
}
