package com.example.reports;

import java.security.Key;
import java.security.interfaces.RSAPublicKey;
import java.util.HashMap;
import java.util.Set;

import com.nimbusds.jose.JWSHeader;
import com.nimbusds.jose.JWSVerifier;
import com.nimbusds.jose.crypto.RSASSAVerifier;
import com.nimbusds.jose.crypto.factories.DefaultJWSVerifierFactory;
import com.nimbusds.jose.proc.SecurityContext;
import com.nimbusds.jwt.proc.ConfigurableJWTProcessor;
import jakarta.servlet.DispatcherType;

import org.springframework.beans.factory.annotation.Value;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.security.config.Customizer;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.config.http.SessionCreationPolicy;
import org.springframework.security.oauth2.jose.jws.SignatureAlgorithm;
import org.springframework.security.oauth2.jwt.BadJwtException;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.jwt.JwtDecoder;
import org.springframework.security.oauth2.jwt.JwtException;
import org.springframework.security.oauth2.jwt.JwtValidators;
import org.springframework.security.oauth2.jwt.NimbusJwtDecoder;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationConverter;
import org.springframework.security.oauth2.server.resource.authentication.JwtGrantedAuthoritiesConverter;
import org.springframework.security.oauth2.server.resource.introspection.BadOpaqueTokenException;
import org.springframework.security.oauth2.server.resource.introspection.OAuth2IntrospectionException;
import org.springframework.security.oauth2.server.resource.introspection.OpaqueTokenIntrospector;
import org.springframework.security.oauth2.server.resource.introspection.SpringOpaqueTokenIntrospector;
import org.springframework.security.web.SecurityFilterChain;

/** Accepts the hub's access tokens, with Spring Security's own parts. */
@Configuration
class Security {

	@Bean
	SecurityFilterChain routes(HttpSecurity http) {
		return http.authorizeHttpRequests((requests) -> {
			// Otherwise a failure to reach the hub would become a 401 on its way to the
			// error page.
			requests.dispatcherTypeMatchers(DispatcherType.ERROR).permitAll();
			requests.requestMatchers("/api/reports").hasAuthority("reports:read");
			requests.anyRequest().denyAll();
		})
			.sessionManagement((sessions) -> sessions.sessionCreationPolicy(SessionCreationPolicy.STATELESS))
			.oauth2ResourceServer((server) -> server.jwt(Customizer.withDefaults()).dPoP(Customizer.withDefaults()))
			.build();
	}

	/** Makes each of a token's permissions an authority. */
	@Bean
	JwtAuthenticationConverter permissions() {
		var authorities = new JwtGrantedAuthoritiesConverter();
		authorities.setAuthoritiesClaimName("permissions");
		authorities.setAuthorityPrefix("");
		var converter = new JwtAuthenticationConverter();
		converter.setJwtGrantedAuthoritiesConverter(authorities);
		return converter;
	}

	/**
	 * Checks the signature first, so that only the hub's own tokens cost a call to it.
	 */
	@Bean
	JwtDecoder decoder(@Value("${FIELDPASS_ISSUER}") String issuer, @Value("${FIELDPASS_CLIENT_ID}") String app,
			@Value("${FIELDPASS_CLIENT_SECRET}") String secret) {
		var signatures = NimbusJwtDecoder.withIssuerLocation(issuer)
			.jwsAlgorithm(SignatureAlgorithm.RS256)
			.jwtProcessorCustomizer(Security::allowCompactTokens)
			.build();
		signatures.setJwtValidator(JwtValidators.createAtJwtValidator().issuer(issuer).audience(app).build());
		var hub = SpringOpaqueTokenIntrospector.withIntrospectionUri(issuer + "/oauth/introspect")
			.clientId(app)
			.clientSecret(secret)
			.build();
		return (token) -> stillActive(signatures.decode(token), hub);
	}

	/**
	 * A compact token has a critical header parameter, so Nimbus refuses it unless told.
	 * It is safe here, because the permissions come from the hub.
	 */
	private static void allowCompactTokens(ConfigurableJWTProcessor<SecurityContext> processor) {
		processor.setJWSVerifierFactory(new DefaultJWSVerifierFactory() {
			@Override
			public JWSVerifier createJWSVerifier(JWSHeader header, Key key) {
				return new RSASSAVerifier((RSAPublicKey) key, Set.of("accessForm"));
			}
		});
	}

	/**
	 * A signature outlives an off-boarding, so the hub has the last word. Its answer also
	 * has the claims that a compact token lacks.
	 */
	private static Jwt stillActive(Jwt token, OpaqueTokenIntrospector hub) {
		try {
			var claims = new HashMap<>(hub.introspect(token.getTokenValue()).getAttributes());
			claims.putAll(token.getClaims());
			return new Jwt(token.getTokenValue(), token.getIssuedAt(), token.getExpiresAt(), token.getHeaders(),
					claims);
		}
		catch (BadOpaqueTokenException ex) {
			throw new BadJwtException("The token is no longer active", ex);
		}
		catch (OAuth2IntrospectionException ex) {
			throw new JwtException("The hub could not be reached", ex);
		}
	}

}
