package com.example.reports;

import java.util.Collections;
import java.util.Map;

import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.security.core.annotation.AuthenticationPrincipal;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.RestController;

/** An API with one route. {@link Security} says who may call it. */
@SpringBootApplication
@RestController
public class Reports {

	public static void main(String[] args) {
		SpringApplication.run(Reports.class, args);
	}

	@GetMapping("/api/reports")
	Map<String, String> reports(@AuthenticationPrincipal Jwt token) {
		// A client-credentials token has no email, and Map.of takes no null.
		return Collections.singletonMap("email", token.getClaimAsString("email"));
	}

}
